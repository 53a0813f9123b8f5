// The sources of traces, and the events that each has.
import { PARTS } from '../../base/diagnostics.js';

export const TRACE_LEVELS = ['error', 'user', 'proto', 'state', 'data', 'developer'];
export const VERBOSITIES = ['quiet', 'clean', 'minimal', 'simple', 'advanced', 'complete'];
export const CRITERIA = [
  'backend',
  'connection',
  'frontend',
  'listener',
  'nothing',
  'server',
  'session',
  'stream',
  'thread',
] as const;

export type Criterion = (typeof CRITERIA)[number];

export interface SourceKind {
  readonly about: string;
  readonly events: readonly string[];
  /** The part of the sidecar whose messages are its events. */
  readonly part?: string;
}

function messagesOf(part: string): SourceKind {
  return { about: `The messages of the part "${part}"`, events: ['message'], part };
}

/** HAProxy's names where it has the like, and then each part of the sidecar under its own. */
export function sourceKinds(): Record<string, SourceKind> {
  return {
    h1: { about: 'HTTP/1 messages', events: ['rx_headers', 'tx_headers', 'h1s_end', 'h1s_err'] },
    h2: { about: 'HTTP/2 messages', events: ['rx_hdr', 'tx_hdr', 'h2s_end', 'h2s_err'] },
    stream: { about: 'Streams', events: ['strm_new', 'sc_state', 'strm_free', 'strm_err'] },
    session: { about: "Clients' connections", events: ['sess_new', 'sess_end'] },
    pt: messagesOf('net'),
    ssl: messagesOf('tls'),
    check: messagesOf('cluster'),
    applet: messagesOf('cli'),
    spop: messagesOf('spoe'),
    fcgi: messagesOf('fastcgi'),
    acme: messagesOf('acme'),
    peers: messagesOf('peers'),
    ...Object.fromEntries(PARTS.map((part) => [part, messagesOf(part)])),
  };
}
