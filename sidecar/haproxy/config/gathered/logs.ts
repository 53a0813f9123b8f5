// What the log keywords gather.
import type { LogProfile, LogTarget } from '../../../model/generated/types.js';
import type { Placed } from './placed.js';

export type TargetLine = Placed<LogTarget> | 'global';

export interface GlobalLog {
  readonly targets: Placed<LogTarget>[];
  readonly profiles: Map<string, LogProfile>;
  tag?: string;
  hostname?: string;
}

export interface ProxyLog {
  isBackend: boolean;
  targets: TargetLine[];
  tag?: string;
  format?: string;
  structuredData?: string;
  errorFormat?: string;
  steps?: string[];
}
