// The one description of why a stream went wrong. Statuses, log flags, metrics and spans derive from it.

export type Side = 'client' | 'server' | 'proxy';

interface Traits {
  /** Who is at fault. */
  side: Side;
  /** The response, if one can still be sent; 0 when nobody is left to read it. */
  status: number;
  /** The first letter of HAProxy's termination state. */
  flag: string;
}

const TRAITS = {
  bad_request: { side: 'client', status: 400, flag: 'P' },
  head_too_large: { side: 'client', status: 431, flag: 'P' },
  unsupported_coding: { side: 'client', status: 501, flag: 'P' },
  unsupported_version: { side: 'client', status: 505, flag: 'P' },
  client_timeout: { side: 'client', status: 408, flag: 'c' },
  client_aborted: { side: 'client', status: 0, flag: 'C' },
  denied: { side: 'proxy', status: 403, flag: 'P' },
  tarpitted: { side: 'proxy', status: 500, flag: 'P' },
  rate_limited: { side: 'proxy', status: 429, flag: 'P' },
  no_route: { side: 'proxy', status: 404, flag: 'S' },
  no_cluster: { side: 'proxy', status: 503, flag: 'S' },
  no_server: { side: 'proxy', status: 503, flag: 'S' },
  queue_full: { side: 'proxy', status: 503, flag: 'S' },
  queue_timeout: { side: 'proxy', status: 503, flag: 's' },
  fault_injected: { side: 'proxy', status: 503, flag: 'P' },
  connect_failed: { side: 'server', status: 503, flag: 'S' },
  connect_timeout: { side: 'server', status: 503, flag: 's' },
  tls_failed: { side: 'server', status: 503, flag: 'S' },
  deadline_exceeded: { side: 'proxy', status: 504, flag: 's' },
  server_closed: { side: 'server', status: 502, flag: 'S' },
  server_timeout: { side: 'server', status: 504, flag: 's' },
  bad_response: { side: 'server', status: 502, flag: 'P' },
  internal_error: { side: 'proxy', status: 500, flag: 'I' },
  overloaded: { side: 'proxy', status: 503, flag: 'R' },
  killed: { side: 'proxy', status: 503, flag: 'K' },
} satisfies Record<string, Traits>;

/** Stable words, used as they are in logs, metrics and spans. */
export type FailureKind = keyof typeof TRAITS;

/**
 * What a server can have seen of a failed attempt. `unsent`: nothing, so any request may be sent
 * again. `unanswered`: perhaps all, but no byte came back. `answered`: it began to respond. `refused`: it has
 * said that it did nothing with the request.
 */
export type Progress = 'refused' | 'unsent' | 'unanswered' | 'answered';

export class Failure {
  /** For a malformed message: the start of the read in which that showed. Only the CLI shows it. */
  evidence: Buffer | null = null;

  constructor(
    readonly kind: FailureKind,
    /** The cause, for operators: an error code or a few words. It never quotes a message's content. */
    readonly detail: string,
    readonly progress: Progress = 'answered',
    readonly status: number = TRAITS[kind].status,
  ) {}

  get side(): Side {
    return TRAITS[this.kind].side;
  }

  get flag(): string {
    return TRAITS[this.kind].flag;
  }
}

const MAX_EVIDENCE = 4096;

/** A copy of the bytes that a message was refused for. */
export function evidenceOf(buffer: Buffer, start: number, end: number): Buffer {
  return Buffer.from(buffer.subarray(start, Math.min(end, start + MAX_EVIDENCE)));
}
