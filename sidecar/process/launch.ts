// What a dialect brings to `pillion run`.
import type { DiagnosticSink, Levels } from '../base/diagnostics.js';
import type { XdsProtocol } from '../model/ads.js';
import type { SidecarOptions } from './options.js';

/** By the names of the flags of `pillion run`. */
export interface FlagDefaults {
  readonly nodeId?: string;
  readonly zone?: string;
  readonly admin?: string;
  readonly control?: string;
  readonly xds?: XdsProtocol;
  readonly secretDir?: string[];
  readonly logLevel?: Levels;
  readonly drainTimeout?: number;
}

export interface Launch extends Pick<SidecarOptions, 'adminRoutes' | 'whyHeldBack'> {
  /** These stand in place of the defaults of the flags. */
  readonly defaults: FlagDefaults;
  /** TLS towards the control plane, of which the flags can replace parts. */
  readonly controlTls: NonNullable<SidecarOptions['control']>['tls'];
  readonly source: NonNullable<SidecarOptions['source']>;
  /** It has resources to serve, with no control plane. */
  readonly hasResources: boolean;
  readonly maxWorkers?: number;
  /** Takes the sidecar's own messages, in place of standard error. */
  readonly sink?: DiagnosticSink;
}
