// What others can read of a server's health, as `server.health`, and the statuses that a check can have.
import type { ServerState } from '../../model/generated/types.js';
import type { Server } from '../server.js';

export type CheckResult = 'unknown' | 'neutral' | 'failed' | 'passed' | 'conditional';

/** By their number in HAProxy's state files. */
export const CHECK_RESULTS: readonly CheckResult[] = [
  'unknown',
  'neutral',
  'failed',
  'passed',
  'conditional',
];

/** HAProxy's names, with its numbers and words for them, which scripts and log parsers match on. */
export const CHECK_STATUSES = {
  UNK: { number: 0, result: 'unknown', text: 'Unknown' },
  INI: { number: 1, result: 'unknown', text: 'Initializing' },
  CHECKED: { number: 3, result: 'neutral', text: 'No status change' },
  HANA: { number: 4, result: 'failed', text: 'Health analyze' },
  SOCKERR: { number: 5, result: 'failed', text: 'Socket error' },
  L4OK: { number: 6, result: 'passed', text: 'Layer4 check passed' },
  L4TOUT: { number: 7, result: 'failed', text: 'Layer4 timeout' },
  L4CON: { number: 8, result: 'failed', text: 'Layer4 connection problem' },
  L6OK: { number: 9, result: 'passed', text: 'Layer6 check passed' },
  L6TOUT: { number: 10, result: 'failed', text: 'Layer6 timeout' },
  L6RSP: { number: 11, result: 'failed', text: 'Layer6 invalid response' },
  L7TOUT: { number: 12, result: 'failed', text: 'Layer7 timeout' },
  L7RSP: { number: 13, result: 'failed', text: 'Layer7 invalid response' },
  L7OK: { number: 15, result: 'passed', text: 'Layer7 check passed' },
  L7OKC: { number: 16, result: 'conditional', text: 'Layer7 check conditionally passed' },
  L7STS: { number: 17, result: 'failed', text: 'Layer7 wrong status' },
  PROCERR: { number: 18, result: 'failed', text: 'External check error' },
  PROCTOUT: { number: 19, result: 'failed', text: 'External check timeout' },
  PROCOK: { number: 20, result: 'passed', text: 'External check passed' },
} as const satisfies Record<string, { number: number; result: CheckResult; text: string }>;

export type CheckStatus = keyof typeof CHECK_STATUSES;

/** These statuses are reported with their code, even if that is 0. */
export function hasCode(status: CheckStatus): boolean {
  return CHECK_STATUSES[status].number >= CHECK_STATUSES.L7OK.number;
}

/** A health check, or an agent. */
export interface CheckView {
  /** Of the last one that ended. */
  readonly status: CheckStatus;
  /** The HTTP status, or what another protocol has for one; 0 if there was none. */
  readonly code: number;
  /** In milliseconds; -1 before the first. */
  readonly duration: number;
  /** Printable ASCII, or ''. */
  readonly description: string;
  /** From 0 to `rise + fall - 1`. The server is up from `rise` on. */
  readonly position: number;
  readonly rise: number;
  readonly fall: number;
  /** Those that failed while the server was up. */
  readonly failures: number;
  readonly running: boolean;
  /** False after `disable health` or `disable agent`, which set `paused` in the resource. */
  readonly enabled: boolean;
  /** It rests, as its server is in maintenance or has no address. */
  readonly suspended: boolean;
  /** '' and 0 where the server's own are used. */
  readonly host: string;
  readonly port: number;
}

export interface SavedHealth {
  readonly up: boolean;
  readonly status?: CheckStatus;
  readonly position?: number;
  /** It was draining, by a 404. */
  readonly stopping?: boolean;
}

/** A server has one if it has a check or an agent, tracks or is tracked, or is in a cluster with a state log. */
export interface Health {
  readonly check: CheckView | null;
  readonly agent: CheckView | null;
  /** The server that it follows, while that exists. */
  readonly tracked: Server | null;
  /** Another server follows it. */
  readonly isTracked: boolean;
  /** How often it has gone from up to down or into maintenance, and the milliseconds spent there. */
  readonly downs: number;
  readonly downtime: number;
  /** Failures of real traffic that `observe` has seen. */
  readonly observedErrors: number;
  /** It drains because its check got a 404, which HAProxy shows as NOLB. */
  readonly stopping: boolean;
  /** Takes over what a state file says. Without a check, `up` is the agent's word. */
  restore(saved: SavedHealth): void;
  /** Stands for the state that its agent has asked for, until that asks again. The server's own counts too. */
  overruleAgent(state: ServerState, reason: string): void;
  /** Holds until the next verdicts change it. */
  force(which: 'check' | 'agent', state: 'up' | 'stopping' | 'down', reason?: string): void;
}
