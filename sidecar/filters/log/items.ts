// The aliases of log formats: what each says of a stream that has ended.
import type { Sample } from '../../rules/sample.js';
import type { ServerAttempt } from '../../stream/attempt.js';
import type { Stream } from '../../stream/stream.js';
import { toByteString } from '../../net/latin1.js';
import { dateWriter, pad } from './dates.js';

/** A stream, with its request line as it came, before any rule rewrote it. */
export interface Ended {
  readonly stream: Stream;
  readonly method: string;
  readonly target: string;
}

/** Undefined shows as a dash, and null as nothing at all. */
export type Item = (ended: Ended) => Sample | undefined | null;

/** Whole milliseconds, or -1 if the end was never reached. */
function span(from: number, to: number): number {
  return from < 0 || to < 0 ? -1 : Math.floor(to - from);
}

function firstAttempt(attempt: ServerAttempt): ServerAttempt {
  return attempt.previous === null ? attempt : firstAttempt(attempt.previous);
}

/** Who ended the stream, and in which phase: Request, Connect, Headers or Data. */
function terminationState({ failure, attempt, mode, ownResponse }: Stream): string {
  if (failure === null && !ownResponse) return '--';
  if (failure?.kind === 'tarpitted') return 'PT';
  const flag = failure?.flag ?? 'L';
  if (attempt === null) return flag + (flag === 'S' ? 'C' : 'R');
  if (attempt.connectedAt < 0) return `${flag}C`;
  return flag + (mode === 'http' && (attempt.respondedAt < 0 || ownResponse) ? 'H' : 'D');
}

function ofRequest(read: (ended: Ended) => string): Item {
  return (ended) => (ended.stream.request === null ? '<BADREQ>' : read(ended));
}

function startOf({ stream }: Ended): number {
  return stream.clock.epoch + stream.startedAt;
}

function dated(form: Parameters<typeof dateWriter>[0]): Item {
  const write = dateWriter(form);
  if (form !== 'plain') return (ended) => write(startOf(ended));
  return (ended) => `${write(startOf(ended))}.${pad(startOf(ended) % 1000, 3)}`;
}

function named(name: string): string {
  return /[^ -~]/.test(name) ? toByteString(name) : name;
}

/** Made for each format, since the dates remember their last second. */
export function logItems(): Record<string, Item> {
  const total: Item = ({ stream }) => span(stream.startedAt, stream.clock.now);
  const listenerName: Item = ({ stream }) => named(stream.listener.name);
  return {
    ci: ({ stream: { source } }) => (source.family === 'unix' ? 'unix' : source.host),
    cp: ({ stream }) => stream.source.port,
    f: listenerName,
    ft: listenerName,
    b: ({ stream }) => named((stream.cluster ?? stream.listener).name),
    s: ({ stream }) => named(stream.attempt?.server.name ?? '<NOSRV>'),
    si: ({ stream }) => stream.attempt?.server.settings.address.host,
    sp: ({ stream }) => stream.attempt?.server.settings.address.port,
    t: dated('plain'),
    tr: dated('plain'),
    T: dated('gmt'),
    trg: dated('gmt'),
    Tl: dated('zoned'),
    trl: dated('zoned'),
    Ts: (ended) => Math.floor(startOf(ended) / 1000),
    ms: (ended) => pad(startOf(ended) % 1000, 3),
    TR: ({ stream }) => (stream.request === null ? -1 : span(stream.startedAt, stream.openedAt)),
    Tw: ({ stream }) => (stream.attempt === null ? -1 : 0),
    Tc: ({ stream: { attempt } }) =>
      attempt === null ? -1 : span(firstAttempt(attempt).startedAt, attempt.connectedAt),
    Tr: ({ stream: { attempt } }) =>
      attempt === null ? -1 : span(attempt.connectedAt, attempt.respondedAt),
    Td: ({ stream }) => span(stream.attempt?.respondedAt ?? -1, stream.clock.now),
    Ta: total,
    Tt: total,
    ST: ({ stream }) => stream.response?.status ?? -1,
    B: ({ stream }) => stream.bytesSent,
    U: ({ stream }) => stream.bytesReceived,
    ts: ({ stream }) => terminationState(stream),
    tsc: ({ stream }) => `${terminationState(stream)}--`,
    ac: ({ stream }) => stream.listener.shared.connections,
    fc: ({ stream }) => stream.listener.counters.activeConnections,
    bc: ({ stream }) => stream.cluster?.counters?.activeStreams ?? 0,
    sc: ({ stream }) => stream.attempt?.server.counters?.activeStreams ?? 0,
    rc: ({ stream }) => (stream.attempt?.number ?? 1) - 1,
    r: ofRequest(
      ({ stream, method, target }) => `${method} ${target} HTTP/${stream.request?.version}`,
    ),
    HM: ofRequest(({ method }) => method),
    HU: ofRequest(({ target }) => target),
    HP: ofRequest(({ target }) => target.split('?', 1)[0]),
    HPO: ofRequest(({ target }) => target.split('?', 1)[0].replace(/^[^/]*:\/\/[^/]*/, '')),
    HQ: (ended) =>
      ended.target.includes('?') ? ended.target.slice(ended.target.indexOf('?')) : null,
    HV: ofRequest(({ stream }) => `HTTP/${stream.request?.version}`),
    // There are no queues.
    sq: () => 0,
    bq: () => 0,
    CC: ({ stream }) => stream.ruleState?.cookies?.request,
    CS: ({ stream }) => stream.ruleState?.cookies?.response,
    ID: ({ stream }) => stream.uniqueId,
    rt: ({ stream }) => stream.id,
  };
}
