// The balancer that looks a key up in a table, which it builds anew at the first pick after a change.
import type { Server } from '../server.js';
import {
  NO_HASH,
  type BalanceSettings,
  type Balancer,
  type HashTable,
  type TableEntry,
} from './balancer.js';
import { RoundRobin } from './round-robin.js';

/** How many places past a key's own are tried for a server that will do. */
const MAX_STEPS = 4096;

type Entry = TableEntry & { readonly server: Server };
type Table = ReturnType<HashTable['build']> & { readonly entries: readonly Entry[] };

/** The share of each of these servers, when together they have `share`. */
function entriesOf(servers: readonly Server[], share: number): Entry[] {
  const total = servers.reduce((sum, { weight }) => sum + weight, 0);
  return servers.map((server) => ({
    server,
    key: server.settings.hashKey ?? server.address,
    share: (server.weight * share) / total,
  }));
}

export class TableHash implements Balancer {
  /** With each, whether it is in the table. The others count for the weights of their localities. */
  private readonly members = new Map<Server, boolean>();
  /** What the table was made of, for each server. */
  private readonly inputs = new WeakMap<Server, string>();
  private readonly inTurn = new RoundRobin();
  private table: Table | null = null;

  constructor(
    private readonly settings: BalanceSettings,
    private readonly kind: HashTable,
  ) {}

  setWeight(server: Server, weight: number): void {
    const { hashKey, locality } = server.settings;
    const input = [weight, server.id, hashKey ?? server.address, locality.name, locality.weight];
    if (this.inputs.get(server) === input.join()) return;
    this.inputs.set(server, input.join());
    this.members.set(server, weight > 0);
    this.inTurn.setWeight(server, weight);
    this.table = null;
  }

  forget(server: Server): void {
    this.members.delete(server);
    this.inputs.delete(server);
    this.table = null;
  }

  pick(hash: number, avoid: readonly Server[] | null): Server | null {
    if (hash === NO_HASH) return this.inTurn.pick(hash, avoid);
    const { entries, owners, indexOf } = (this.table ??= this.build());
    const first = indexOf(Math.floor(hash / 100));
    for (let step = 0; step < Math.min(owners.length, MAX_STEPS); step++) {
      const entry = entries[owners[(first + step) % owners.length]];
      if (avoid?.includes(entry.server) !== true && !this.isOverloaded(entry)) return entry.server;
    }
    return this.inTurn.pick(hash, avoid);
  }

  private isOverloaded({ server, share }: Entry): boolean {
    const { boundedLoad } = this.settings;
    if (boundedLoad === Infinity) return false;
    return server.load >= Math.ceil((server.cluster.inFlight + 1) * share * boundedLoad);
  }

  private build(): Table {
    const entries = this.entries();
    if (entries.length === 0) return { entries, owners: new Int32Array(0), indexOf: () => 0 };
    return { entries, ...this.kind.build(entries) };
  }

  private entries(): Entry[] {
    const all = [...this.members.keys()].sort((a, b) => a.id - b.id);
    const listed = all.filter((server) => this.members.get(server));
    const localities = new Map(
      all.map(({ settings }) => [settings.locality.name, settings.locality]),
    );
    const total = [...localities.values()].reduce((sum, { weight }) => sum + weight, 0);
    if (this.settings.byLocality === null || total === 0) return entriesOf(listed, 1);
    return [...localities.keys()].sort().flatMap((name) => {
      const share = (localities.get(name)?.weight ?? 0) / total;
      const own = listed.filter(({ settings }) => settings.locality.name === name);
      return share === 0 ? [] : entriesOf(own, share);
    });
  }
}
