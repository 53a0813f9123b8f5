// The exporter's metrics, by scope.
import { statusText } from '../../admin/server-status.js';
import { Counters } from '../../base/counters.js';
import { readManifest } from '../../base/manifest.js';
import { CHECK_STATUSES } from '../../upstream/checks/health.js';
import type { Server } from '../../upstream/server.js';
import { bindsOf, bindStatus, type BindView } from '../cli/binds.js';
import type { CliSession } from '../cli/command.js';
import type { Value } from '../cli/fields.js';
import { figuresOf } from '../cli/info.js';
import { COLUMNS } from '../cli/stat-columns.js';
import { proxyOf, read, type Row } from '../cli/stat.js';
import { COLUMN_METRICS, PROCESS_METRICS, RESOLVER_METRICS } from './exporter-names.js';

export type Labels = Record<string, string>;
export type Sample = readonly [Labels, Value];
/** The name is without its scope's prefix. The samples are read only if they are wanted. */
export type Family = readonly [name: string, help: string, samples: Iterable<Sample>];
type Scope = (session: CliSession, rows: readonly Row[]) => Iterable<Family>;

const PROXY_STATES = ['DOWN', 'UP'];
const SERVER_STATES = [...PROXY_STATES, 'MAINT', 'DRAIN', 'NOLB'];
const CHECK_STATES = Object.entries(CHECK_STATUSES)
  .filter(([, { result }]) => result !== 'unknown' && result !== 'neutral')
  .map(([name]) => name);
const BIND_STATES = ['WAITING', 'OPEN', 'FULL'];
const CODES = ['1xx', '2xx', '3xx', '4xx', '5xx', 'other'];

function* each<T>(items: Iterable<T>, samplesOf: (item: T) => Sample[]): Generator<Sample> {
  for (const item of items) yield* samplesOf(item);
}

/** For each state, how many of `present` are in it. */
function tally(labels: Labels, states: readonly string[], present: readonly string[]): Sample[] {
  return states.map((state) => [
    { ...labels, state },
    present.filter((one) => one === state).length,
  ]);
}

function labelsOf(row: Row): Labels {
  if (row.kind === 'L') return { proxy: row.owner.listener.name, listener: row.owner.name };
  return { proxy: proxyOf(row).name, ...(row.kind === 'S' && { server: row.owner.name }) };
}

function serversOf(row: Row): Server[] {
  if (row.kind === 'F' || row.kind === 'L') return [];
  return row.kind === 'S' ? [row.owner] : [...row.owner.servers.values()];
}

function serverStates(row: Row): Sample[] {
  const states = serversOf(row).map(
    (server) => statusText(server).replace('no check', 'UP').split(' ')[0],
  );
  return tally(labelsOf(row), SERVER_STATES, states);
}

function checkStates(row: Row): Sample[] {
  const states = serversOf(row).flatMap(({ health }) =>
    health?.check?.enabled && !health.check.suspended ? [health.check.status] : [],
  );
  return row.kind === 'S' && states.length === 0 ? [] : tally(labelsOf(row), CHECK_STATES, states);
}

function* ofRows(kind: Row['kind'], session: CliSession, all: readonly Row[]): Generator<Family> {
  const rows = all.filter((row) => row.kind === kind);
  const http = rows.filter((row) => proxyOf(row).settings.mode !== 'tcp');
  const unused = new Counters();
  // `clear counters` is left out: to Prometheus, a total that falls is a restart.
  const valueOf = (name: string, row: Row): Value => {
    const column = COLUMNS[name];
    return column && read(column, row, row.owner.counters ?? unused, session);
  };
  for (const [name, { column, divisor = 1, kinds = kind, sparse }] of Object.entries(
    COLUMN_METRICS,
  )) {
    if (!kinds.includes(kind) || !COLUMNS[column]?.[kind]) continue;
    const help = `The column ${column} of "show stat"${divisor === 1 ? '' : ', in seconds'}: ${COLUMNS[column].about}`;
    const sample = (row: Row): Sample[] => {
      const value = valueOf(column, row);
      return value === undefined && sparse ? [] : [[labelsOf(row), Number(value) / divisor]];
    };
    yield [name, help, each(name.startsWith('http_') ? http : rows, sample)];
  }
  if (kind === 'L') return;
  const responses = (row: Row): Sample[] =>
    CODES.map((code) => [{ ...labelsOf(row), code }, valueOf(`hrsp_${code}`, row)]);
  yield ['http_responses_total', 'Responses, by class of status', each(http, responses)];
  const proxyState = (row: Row): Sample[] =>
    tally(labelsOf(row), PROXY_STATES, [
      String(valueOf('status', row)).startsWith('DOWN') ? 'DOWN' : 'UP',
    ]);
  yield [
    'status',
    '1 for the state that it is in',
    each(rows, kind === 'S' ? serverStates : proxyState),
  ];
  if (kind === 'S')
    yield ['check_status', '1 for how its last check ended', each(rows, checkStates)];
  if (kind !== 'B') return;
  yield ['agg_server_status', 'Servers in each state', each(rows, serverStates)];
  yield [
    'agg_server_check_status',
    'An older name for agg_server_status',
    each(rows, serverStates),
  ];
  yield ['agg_check_status', 'Servers, by how their last check ended', each(rows, checkStates)];
}

function* ofProcess(session: CliSession): Generator<Family> {
  yield ['build_info', "1, with Pillion's version", [[{ version: readManifest().version }, 1]]];
  for (const [, title, , about, value] of figuresOf(session, true)) {
    const name = PROCESS_METRICS[title];
    if (name !== undefined) yield [name, `${title} of "show info": ${about}`, [[{}, value]]];
  }
}

/** The binds of a range of ports have one name, and no two series may have the same labels. */
function withOwnNames(binds: readonly BindView[]): BindView[] {
  return binds.map((bind) => {
    const isFirst = binds.find(({ name }) => name === bind.name) === bind;
    return isFirst ? bind : { ...bind, name: `sock-${bind.settings.id}` };
  });
}

/** HAProxy's listener is a bind. One that is not counted has only its state and its open connections. */
function* ofBinds(session: CliSession): Generator<Family> {
  const { engine } = session;
  const rows = [...engine.listeners.serving.values()]
    .flatMap(({ listener }) => withOwnNames(bindsOf(engine, listener)))
    .map((owner) => ({ kind: 'L' as const, owner }));
  const counted = rows.filter(({ owner }) => owner.counters !== null);
  const shown = session.host.haproxy() === null ? rows : counted;
  const open = ({ counters, port }: BindView): number =>
    counters?.activeConnections ?? port?.connections.size ?? 0;
  yield [
    'current_sessions',
    "A bind's open connections",
    each(shown, (row) => [[labelsOf(row), open(row.owner)]]),
  ];
  yield [
    'status',
    '1 for the state that it is in',
    each(shown, (row) => tally(labelsOf(row), BIND_STATES, [bindStatus(row.owner)])),
  ];
  if (counted.length === 0) return;
  for (const family of ofRows('L', session, counted))
    if (family[0] !== 'current_sessions') yield family;
}

function* ofTables({ engine }: CliSession): Generator<Family> {
  const tables = [...engine.shared.tables.values()].map(({ name, settings, count }) => ({
    labels: { name, type: settings.keyType === 'ipv4' ? 'ip' : settings.keyType },
    size: settings.size,
    count,
  }));
  yield [
    'size',
    'The most entries that it can have',
    each(tables, ({ labels, size }) => [[labels, size]]),
  ];
  yield ['used', 'Its entries', each(tables, ({ labels, count }) => [[labels, count]])];
}

function* ofResolvers({ engine }: CliSession): Generator<Family> {
  const all = [...engine.resolvers.running].flatMap(([resolver, { nameservers }]) =>
    nameservers.map(({ settings, counters }) => ({
      labels: { resolver, nameserver: settings.name },
      counts: new Map<string, number>(Object.entries(counters)),
    })),
  );
  for (const [title, { name, help }] of Object.entries(RESOLVER_METRICS))
    yield [name, help, each(all, ({ labels, counts }) => [[labels, counts.get(title)]])];
}

/** By the value of `scope=`. */
export const SCOPES: Record<string, Scope> = {
  global: ofProcess,
  frontend: (session, rows) => ofRows('F', session, rows),
  listener: ofBinds,
  backend: (session, rows) => ofRows('B', session, rows),
  server: (session, rows) => ofRows('S', session, rows),
  sticktable: ofTables,
  resolver: ofResolvers,
};
