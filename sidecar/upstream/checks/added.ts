// Where extensions add kinds of health check.
import type { Check } from '../../model/generated/types.js';
import type { Step } from './run.js';

/** By their field in the Check message. */
export type ProbeKinds = {
  [Key in keyof Check]?: (given: NonNullable<Check[Key]>) => Step[];
};

export const ADDED_PROBES: ProbeKinds = {};
