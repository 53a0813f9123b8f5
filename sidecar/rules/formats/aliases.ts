// The aliases of formats: what each says of a stream.
import { hostname } from 'node:os';
import { dateWriter, type DateForm } from '../../base/dates.js';
import type { Address } from '../../net/address.js';
import { keepLocalEnds } from '../../net/socket.js';
import { toByteString } from '../../net/latin1.js';
import type { Direction, RuleContext, RuleState, Site } from '../context.js';
import { CAPTURED_COOKIES, COOKIE_FLAGS } from '../cookie-state.js';
import { compileExpression } from '../expression.js';
import type { Sample } from '../sample.js';
import { firstAttempt, loggedStatus, readyAt, terminationState, TIMERS } from './timeline.js';

/** What a log tells its formats before each line. */
export interface LogMoment {
  origin: string;
  /** Totals will go on growing after this line. */
  early: boolean;
  count: number;
}

/** Reading `ruleState`, unlike `state`, makes none for a stream that has had no need of it. */
type Context = RuleContext & { readonly ruleState?: RuleState | null };

export interface ValueItem {
  /** A word is printable and never quoted. An address is text that +X can turn into hex. */
  readonly kind: 'sample' | 'text' | 'word' | 'address' | 'number';
  /** Undefined is a missing value, and null is nothing at all. */
  readonly read: (context: Context) => Sample | undefined | null;
  /** The least digits of a number, as it is and under +X. */
  readonly digits?: number;
  readonly hexDigits?: number;
  /** Whether the number has a plus before it. */
  readonly plus?: (context: Context) => boolean;
}

export interface CapturesItem {
  readonly kind: 'captures' | 'list';
  /** Null if the listener has no slots. */
  readonly slots: (context: Context) => (string | undefined)[] | null;
}

export type Item = ValueItem | CapturesItem;

type Read = ValueItem['read'];

const text = (read: Read): ValueItem => ({ kind: 'text', read });
const word = (read: Read): ValueItem => ({ kind: 'word', read });
const number = (read: Read, hexDigits?: number): ValueItem => ({ kind: 'number', read, hexDigits });

function host(read: (context: Context) => Address | undefined): ValueItem {
  return {
    kind: 'address',
    read: (context) => {
      const address = read(context);
      return address?.family === 'unix' ? 'unix' : address?.host;
    },
  };
}

function dated(form: DateForm, timeOf: (context: Context) => number): ValueItem {
  const write = dateWriter(form);
  return word((context) => write(timeOf(context)));
}

function ofRequest(read: (target: string, context: Context) => string | null): ValueItem {
  return text((context) =>
    context.request === null ? '<BADREQ>' : read(context.originalTarget, context),
  );
}

function captured(kind: CapturesItem['kind'], direction: Direction): CapturesItem {
  return {
    kind,
    slots: ({ captureLengths, ruleState, request, mode }) => {
      if (
        captureLengths === undefined ||
        (request === null && mode === 'http') ||
        captureLengths[direction].length === 0
      )
        return null;
      return captureLengths[direction].map((_, slot) => ruleState?.captures?.[direction][slot]);
    },
  };
}

const speaksTls = ({ socket, handshakeFault }: Context['session']): boolean =>
  socket.tls !== null || handshakeFault?.stage === 'tls';

const named = (name: string): string => (/[^ -~]/.test(name) ? toByteString(name) : name);
/** A variable of the process is set with no session, at the present time. */
const acceptTime = (context: Context): number =>
  context.clock.epoch + (context.session === undefined ? context.clock.now : readyAt(context));
const OF_PROCESS = ['pid', 't', 'T', 'Tl', 'Ts', 'ms'];
const requestTime = ({ clock, startedAt }: Context): number => clock.epoch + startedAt;

/** Made for each use, since a date remembers its last second. */
const DATES: Record<string, [DateForm, (context: Context) => number]> = {
  t: ['plain', acceptTime],
  T: ['gmt', acceptTime],
  Tl: ['zoned', acceptTime],
  tr: ['plain', requestTime],
  trg: ['gmt', requestTime],
  trl: ['zoned', requestTime],
};

/** These stand for a fetch, and are refused where that is. */
const FETCHED: Record<string, string> = { sslc: 'ssl_fc_cipher', sslv: 'ssl_fc_protocol' };
const TOTALS = ['B', 'Ta', 'Tt', 'Tu'];

const ITEMS: Record<string, Item> = {
  ...Object.fromEntries(Object.entries(TIMERS).map(([name, read]) => [name, number(read)])),
  ci: host(({ source }) => source),
  cp: number(({ source }) => source.port, 4),
  fi: host(({ destination }) => destination),
  fp: number(({ destination }) => destination.port, 4),
  bi: host(({ attempt }) => attempt?.socket?.local),
  bp: number(({ attempt }) => attempt?.socket?.local.port, 4),
  si: host(({ attempt }) => attempt?.server.target),
  sp: number(({ attempt }) => attempt?.server.target.port, 4),
  f: text(({ listener }) => named(listener.name)),
  ft: text(({ listener, session }) => named(listener.name) + (speaksTls(session) ? '~' : '')),
  b: text(({ cluster, listener }) => named((cluster ?? listener).name)),
  s: text(({ attempt, ruleState }) =>
    named(attempt?.server.name ?? `<${ruleState?.service ?? 'NOSRV'}>`),
  ),
  pid: number(() => process.pid, 4),
  Ts: number((context) => Math.floor(acceptTime(context) / 1000), 4),
  ms: { ...number((context) => Math.floor(acceptTime(context) % 1000), 2), digits: 3 },
  ST: number(loggedStatus),
  B: number(({ bytesSent }) => bytesSent),
  U: number(({ bytesReceived }) => bytesReceived),
  ts: word(terminationState),
  tsc: word(
    (context) => terminationState(context) + (context.ruleState?.get(COOKIE_FLAGS) ?? '--'),
  ),
  ac: number(({ listener }) => listener.shared.connections),
  fc: number(({ listener }) => listener.counters.activeConnections),
  bc: number(({ cluster }) => cluster?.counters?.activeStreams ?? 0),
  sc: number(({ attempt }) => attempt?.server.counters?.activeStreams ?? 0),
  rc: {
    ...number(({ attempt }) => (attempt?.number ?? 1) - 1),
    plus: ({ attempt }) => attempt !== null && firstAttempt(attempt).server !== attempt.server,
  },
  sq: number(({ queued }) => queued?.atServer ?? 0),
  bq: number(({ queued }) => queued?.atCluster ?? 0),
  rt: number(({ id }) => id, 4),
  ID: text(({ uniqueId }) => uniqueId),
  r: ofRequest(
    (target, { originalMethod, request }) => `${originalMethod} ${target} HTTP/${request?.version}`,
  ),
  HM: ofRequest((_, { originalMethod }) => originalMethod),
  HU: ofRequest((target) => target),
  HP: ofRequest((target) => target.split('?', 1)[0]),
  HPO: ofRequest((target) => target.split('?', 1)[0].replace(/^[^/]*:\/\/[^/]*/, '')),
  HQ: ofRequest((target) => (target.includes('?') ? target.slice(target.indexOf('?')) : null)),
  HV: ofRequest((_, { request }) => `HTTP/${request?.version}`),
  CC: text(({ ruleState }) => ruleState?.get(CAPTURED_COOKIES)?.request),
  CS: text(({ ruleState }) => ruleState?.get(CAPTURED_COOKIES)?.response),
  hr: captured('captures', 'request'),
  hs: captured('captures', 'response'),
  hrl: captured('list', 'request'),
  hsl: captured('list', 'response'),
};

export function aliasItem(alias: string, site: Site, log: LogMoment | null): Item {
  if (alias === 'H') {
    const name = named(hostname());
    return text(() => name);
  }
  if (site.phase === 'process' && !OF_PROCESS.includes(alias))
    throw new Error(`"%${alias}" needs a stream`);
  if (alias === 'OG') {
    if (log === null) throw new Error('"%OG" has a meaning only in a log');
    return text(() => log.origin);
  }
  if (alias === 'lc') return number(({ listener }) => log?.count ?? listener.counters.streams, 4);
  if (Object.hasOwn(DATES, alias)) return dated(...DATES[alias]);
  if (Object.hasOwn(FETCHED, alias))
    return text(compileExpression([{ name: FETCHED[alias], args: [] }], site).one);
  if (!Object.hasOwn(ITEMS, alias))
    throw new Error(
      `unknown or unsupported format item "%${alias}"; a percent sign is written "%%"`,
    );
  if (alias === 'bi' || alias === 'bp') keepLocalEnds();
  const item = ITEMS[alias];
  return log !== null && TOTALS.includes(alias)
    ? { ...(item as ValueItem), plus: () => log.early }
    : item;
}
