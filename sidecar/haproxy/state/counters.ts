// HAProxy's stats-file: the totals of the frontends, backends and servers that have a guid, as text.
import type { Counters, SavedCounters } from '../../base/counters.js';
import { splitServerName } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import type { GuidOwner } from '../config/gathered/global.js';

type Guids = ReadonlyMap<string, GuidOwner>;
type Side = 'fe' | 'be';
type Columns = Record<string, (counters: Counters) => number>;

const RESPONSE_COLUMNS = ['other', '1xx', '2xx', '3xx', '4xx', '5xx'].map((name) => `hrsp_${name}`);

function failures(...kinds: string[]): (counters: Counters) => number {
  return (counters) => kinds.reduce((sum, kind) => sum + (counters.failures?.get(kind) ?? 0), 0);
}

const COMMON: Columns = {
  bin: ({ bytesReceived }) => bytesReceived,
  bout: ({ bytesSent }) => bytesSent,
  dreq: ({ deniedRequests }) => deniedRequests,
  dresp: ({ deniedResponses }) => deniedResponses,
  ...Object.fromEntries(
    RESPONSE_COLUMNS.map((name, index) => [name, ({ responses }: Counters) => responses[index]]),
  ),
  req_tot: ({ streams }) => streams,
  eint: failures('internal_error'),
};

const COLUMNS: Record<Side, Columns> = {
  fe: {
    stot: (counters) => counters.connections - counters.deniedConnections - counters.deniedSessions,
    ...COMMON,
    ereq: failures(
      'bad_request',
      'head_too_large',
      'unsupported_coding',
      'unsupported_version',
      'client_timeout',
    ),
    conn_tot: ({ connections }) => connections,
    dcon: ({ deniedConnections }) => deniedConnections,
    dses: ({ deniedSessions }) => deniedSessions,
  },
  be: {
    stot: ({ streams }) => streams,
    ...COMMON,
    econ: failures('connect_failed', 'connect_timeout', 'no_server'),
    eresp: failures('bad_response', 'server_closed', 'server_timeout'),
    wretr: ({ retries, redispatches }) => retries - redispatches,
    wredis: ({ redispatches }) => redispatches,
    lbtot: ({ balanced }) => balanced,
    cli_abrt: failures('client_aborted'),
    srv_abrt: failures('server_closed'),
    connect: (counters) =>
      counters.connections + failures('connect_failed', 'connect_timeout')(counters),
    reuse: ({ reuses }) => reuses,
  },
};

/** A column that stands for several kinds of failure comes back as one of them. */
function savedOf(side: Side, row: ReadonlyMap<string, number>): SavedCounters {
  const get = (name: string): number => row.get(name) ?? 0;
  const admitted = get('stot') + get('dcon') + get('dses');
  const counts = {
    bad_request: get('ereq'),
    connect_failed: get('econ'),
    bad_response: get('eresp') - get('srv_abrt'),
    server_closed: get('srv_abrt'),
    client_aborted: get('cli_abrt'),
    internal_error: get('eint'),
  };
  return {
    connections:
      side === 'fe'
        ? Math.max(get('conn_tot'), admitted)
        : Math.max(get('connect') - get('econ'), 0),
    streams: get(side === 'fe' ? 'req_tot' : 'stot'),
    retries: get('wretr') + get('wredis'),
    redispatches: get('wredis'),
    reuses: get('reuse'),
    balanced: get('lbtot'),
    deniedConnections: get('dcon'),
    deniedSessions: get('dses'),
    deniedRequests: get('dreq'),
    deniedResponses: get('dresp'),
    bytesReceived: get('bin'),
    bytesSent: get('bout'),
    responses: RESPONSE_COLUMNS.map(get),
    failures: Object.fromEntries(Object.entries(counts).filter(([, count]) => count > 0)),
  };
}

function countersOf(
  { shared }: Engine,
  side: Side,
  owner: GuidOwner | undefined,
): Counters | undefined {
  if (owner === undefined) return undefined;
  const { kind, name } = owner;
  if (side === 'fe')
    return kind === 'frontend' || kind === 'listen'
      ? shared.listeners.get(name)?.listener.counters
      : undefined;
  if (kind === 'frontend') return undefined;
  if (kind !== 'server') return shared.clusters.get(name)?.liveCounters;
  const [cluster, server] = splitServerName(name);
  return shared.clusters.get(cluster)?.servers.get(server)?.liveCounters;
}

export function dumpCounters(engine: Engine, guids: Guids): string {
  const sectionOf = (side: Side): string => {
    const rows = [...guids].flatMap(([guid, owner]) => {
      const counters = countersOf(engine, side, owner)?.sinceCleared();
      return counters
        ? [[guid, ...Object.values(COLUMNS[side]).map((read) => read(counters))]]
        : [];
    });
    const titles = [`#${side} guid`, ...Object.keys(COLUMNS[side])];
    return [titles, ...rows].map((cells) => `${cells.join(',')},\n`).join('');
  };
  return `${sectionOf('fe')}\n${sectionOf('be')}`;
}

/** Adds the text's totals to the engine's. Returns the numbers of the lines that it could not read. */
export function loadCounters(engine: Engine, guids: Guids, text: string): number[] {
  const faulty: number[] = [];
  let section: { side: Side; titles: string[] } | null = null;
  for (const [index, line] of text.split(/\r?\n/).entries()) {
    if (line === '' || line.startsWith('//')) continue;
    const [first, ...cells] = line.replace(/,$/, '').split(',');
    if (first.startsWith('#')) {
      const side = /^#([fb]e) guid$/.exec(first)?.[1] as Side | undefined;
      section = side === undefined ? null : { side, titles: cells };
      continue;
    }
    if (section === null || !cells.every((cell) => /^-?\d*$/.test(cell))) {
      faulty.push(index + 1);
      continue;
    }
    const { side, titles } = section;
    const row = new Map(cells.map((cell, at) => [titles[at], Math.max(Number(cell), 0)]));
    countersOf(engine, side, guids.get(first))?.restore(savedOf(side, row));
  }
  return faulty;
}
