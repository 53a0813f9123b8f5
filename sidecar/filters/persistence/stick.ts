// Keeps a client on its server by a table.
import { keyOf } from '../../rules/tables/keys.js';
import type { StickRule } from '../../rules/tables/stick.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { DATA } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import { NO_ROW } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { directoryOf, type Directory } from './directory.js';

/** For each message, as in HAProxy. */
const MAX_STORES = 8;

interface Place {
  readonly table: Table;
  readonly key: Key;
}

/** Null if the rule does not apply, or has no key. */
function placeOf({ condition, read, table: reference }: StickRule, stream: Stream): Place | null {
  if (condition?.(stream) === false) return null;
  const table = reference.get(stream);
  const sample = read(stream);
  if (table === undefined || sample === undefined) return null;
  const key = keyOf(sample, table.settings);
  return key === undefined ? null : { table, key };
}

/** Only the first key for each table is stored. */
function hasRoom(places: readonly Place[], rule: StickRule): boolean {
  return places.length < MAX_STORES && !places.some(({ table }) => table.name === rule.table.name);
}

function store({ table, key }: Place, server: Server): void {
  const row = server.settings.nonStick ? NO_ROW : table.obtain(key);
  if (row === NO_ROW) return;
  const name = table.settings.byAddress ? server.address : server.name;
  table.byType[DATA.server_id.id]?.set(row, 0, server.id, 0);
  table.byType[DATA.server_key.id]?.set(row, 0, table.serverKeys.numberOf(name), 0);
  table.touch(row);
}

function canTake(server: Server | null | undefined, stream: Stream): server is Server {
  if (!server) return false;
  return server.up || server.cluster.settings.forcesPersistence?.(stream) === true;
}

/** One stream's keys, which wait for the server that it reaches. */
class Visit implements FilterHooks {
  private readonly places: Place[] = [];

  constructor(private readonly filter: StickFilter) {}

  onRequest(stream: Stream): Verdict {
    const { settings } = stream.cluster as Cluster;
    if (settings.ignoresPersistence?.(stream) === true) return Verdict.Continue;
    let settled = canTake(stream.preferred, stream);
    for (const rule of this.filter.rules) {
      const matches = !settled && rule.deeds.includes('match');
      const stores = rule.deeds.includes('store-request') && hasRoom(this.places, rule);
      const place = matches || stores ? placeOf(rule, stream) : null;
      if (place === null) continue;
      if (stores) this.places.push(place);
      const server = matches ? this.filter.serverAt(place, stream.cluster as Cluster) : undefined;
      if (!canTake(server, stream)) continue;
      // A use-server rule goes before a table.
      stream.preferred = (settings.rules?.chooseServer?.(stream) as Server | null) ?? server;
      settled = true;
    }
    return Verdict.Continue;
  }

  onConnect(stream: Stream): void {
    for (const place of this.places) store(place, stream.attempt?.server as Server);
  }
}

class StickFilter implements Filter {
  readonly name = 'stick';
  readonly explains = true;
  private byAddress: Directory | null = null;
  private byId: Directory | null = null;

  constructor(readonly rules: readonly StickRule[]) {}

  attach(): FilterHooks {
    return new Visit(this);
  }

  /** Finding an entry renews it. */
  serverAt({ table, key }: Place, cluster: Cluster): Server | undefined {
    const row = table.find(key);
    if (row === NO_ROW) return undefined;
    table.touch(row);
    const name = table.serverKeys.nameOf(table.byType[DATA.server_key.id]?.read(row, 0, 0) ?? 0);
    const named = name === undefined ? undefined : this.named(name, table, cluster);
    if (named !== undefined) return named;
    const id = table.byType[DATA.server_id.id]?.read(row, 0, 0) ?? 0;
    if (id === 0) return undefined;
    return (this.byId ??= directoryOf(cluster, (server) => String(server.id))).find(String(id));
  }

  private named(name: string, { settings }: Table, cluster: Cluster): Server | undefined {
    if (!settings.byAddress) return cluster.servers.get(name);
    return (this.byAddress ??= directoryOf(cluster, ({ address }) => address)).find(name);
  }
}

class ResponseStore implements Filter, FilterHooks {
  readonly name = 'stick';

  constructor(
    private readonly rules: readonly StickRule[],
    private readonly mode: Stream['mode'],
  ) {}

  attach(stream: Stream): FilterHooks | null {
    return stream.mode === this.mode ? this : null;
  }

  onResponse(stream: Stream): Verdict {
    const places: Place[] = [];
    for (const rule of this.rules) {
      const place = hasRoom(places, rule) ? placeOf(rule, stream) : null;
      if (place !== null) places.push(place);
    }
    for (const place of places) store(place, stream.attempt?.server as Server);
    return Verdict.Continue;
  }
}

/**
 * Puts the filters for these rules around a cluster's others. Responses pass filters in reverse: an
 * HTTP response is read before rules can rewrite it, and a TCP one once they have waited for its payload.
 */
export function withStickiness(rules: readonly StickRule[], others: readonly Filter[]): Filter[] {
  const late = rules.filter(({ deeds }) => deeds.includes('store-response'));
  const early = rules.filter((rule) => !late.includes(rule));
  const filters = early.length === 0 ? [...others] : [...others, new StickFilter(early)];
  if (late.length === 0) return filters;
  return [new ResponseStore(late, 'tcp'), ...filters, new ResponseStore(late, 'http')];
}
