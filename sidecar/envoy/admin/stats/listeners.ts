// The statistics of listeners. pilot-agent can wait for their connections to end before it stops the proxy.
import type { Engine } from '../../../runtime/engine.js';
import { nameOf } from '../../config/site.js';
import { addressText } from '../addresses.js';
import { addressesOf } from '../listeners.js';
import type { StandIn } from '../stand-in.js';
import { partOf } from '../upstreams.js';
import type { Naming } from './naming.js';
import { Scope, type Stat } from './stat.js';

/** Stands for the listeners that have been deleted, and still have connections. */
const REMOVED = 'removed';

/** One of Envoy's listeners is several of ours, whose names are its own with a suffix. */
function ownerOf(name: string, owners: ReadonlyMap<string, unknown>): string {
  let owner = name;
  while (!owners.has(owner) && owner.includes('.')) owner = owner.slice(0, owner.lastIndexOf('.'));
  return owner;
}

export function* listenerStats(standIn: StandIn, engine: Engine, naming: Naming): Generator<Stat> {
  const { serving } = engine.listeners;
  const instances = new Map<string, string>();
  for (const held of standIn.resources('listener')) {
    const given = partOf(held.message).text('stat_prefix');
    const instance = given ?? addressText(addressesOf(engine, held)[0]);
    instances.set(nameOf(held.name), instance.replaceAll(':', '_'));
  }
  const counts = new Map<string, { active: number; total: number }>();
  let uncounted = engine.shared.connections;
  for (const [name, { listener }] of serving) {
    const instance = instances.get(ownerOf(name, instances));
    if (instance === undefined) continue;
    const count = counts.get(instance) ?? { active: 0, total: 0 };
    counts.set(instance, count);
    count.active += listener.counters.activeConnections;
    uncounted -= listener.counters.activeConnections;
    if (instances.has(name)) count.total += listener.counters.connections;
  }
  const scopeOf = (instance: string): Scope =>
    new Scope('listener', instance, { [naming.tag('listener_address')]: instance });
  for (const [instance, { active, total }] of counts) {
    yield scopeOf(instance).gauge('downstream_cx_active', active);
    yield scopeOf(instance).counter('downstream_cx_total', total);
  }
  if (uncounted > 0) yield scopeOf(REMOVED).gauge('downstream_cx_active', uncounted);
}
