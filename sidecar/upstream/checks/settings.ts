// What a cluster or a server says of checks, once compiled. Times are in milliseconds.
import type * as spec from '../../model/generated/types.js';
import type { Address } from '../../net/address.js';
import type { RuleContext } from '../../rules/context.js';
import type { Server } from '../server.js';
import type { Target } from '../target.js';
import type { Transport } from '../transport.js';
import type { CheckStatus } from './health.js';

export interface Verdict {
  readonly status: CheckStatus;
  readonly code?: number;
  readonly description?: string;
  /** It ends the script, even if it passes. */
  readonly final?: boolean;
  /** It is a wrong answer, for `failAtOnce`. */
  readonly refutes?: boolean;
  /** What an agent has said. */
  readonly line?: string;
  /** Of one that passes. */
  readonly degraded?: boolean;
  /** The response had a wrong status, and the check's `downHeader`. */
  readonly asksToLeave?: boolean;
}

/** One run of a probe. */
export interface Trial {
  readonly server: Server;
  readonly settings: CheckSettings;
  targetAt(address: Address): Target;
  /** Its first connection is made, so the time for an answer begins. */
  onConnected(): void;
  /** Called once, perhaps before the probe has returned, and never after `cancel`. */
  onVerdict(verdict: Verdict): void;
}

export interface Running {
  /** The verdict for a timeout at this moment. */
  overdue(): Verdict;
  cancel(): void;
}

export type Probe = (trial: Trial) => Running;

type Compiled = 'transport' | 'scriptTls' | 'uniqueId';

/** Only the fields that are set, so that a server's can be laid over its cluster's. */
export interface CheckSettings extends Omit<spec.Check, Compiled> {
  readonly probe?: Probe;
  /** An agent's. */
  readonly overrules?: boolean;
  readonly transport?: Transport;
  readonly scriptTls?: Transport;
  readonly uniqueId?: (context: RuleContext) => string;
}

export type LogLevel = 'emerg' | 'alert' | 'notice' | 'info';

export interface StateLog {
  readonly checks: boolean;
  readonly noun?: string | undefined;
  write(server: Server, level: LogLevel, text: string): void;
}

export interface Checking {
  readonly check: CheckSettings | undefined;
  readonly agent: spec.Agent | undefined;
  /** A server's: the full name of the one that it follows. */
  readonly track: string | undefined;
  /** A cluster's. */
  readonly log: StateLog | undefined;
  /** A cluster's. It is told of single checks only if the log is. */
  readonly alerts: Pick<StateLog, 'write'> | undefined;
}
