// What a bootstrap says of overload, and what keeps the admin port free for pilot-agent.
import type { Engine } from '../../runtime/engine.js';
import { give, type Overload } from '../admin/orders.js';
import { partOf } from '../admin/upstreams.js';
import type { Bootstrap, StaticResource } from '../config/bootstrap.js';
import { runtimeOf } from '../config/runtime.js';
import { addressOf, nameOf } from '../config/site.js';

/** Of the admin port's connections, those that a listener which relays to it may take. */
const MAX_RELAYED = 32;

function overloadOf({ message, resources }: Bootstrap): Overload {
  const exempt = resources.filter(
    ({ message: listener }) =>
      listener.bypass_overload_manager || listener.ignore_global_conn_limit,
  );
  return {
    maxConnections: runtimeOf(message).maxConnections ?? Infinity,
    exempt: exempt.map(({ message: listener }) => nameOf(String(listener.name))),
  };
}

export function limitConnections(engine: Engine, bootstrap: Bootstrap): void {
  const overload = overloadOf(bootstrap);
  if (overload.maxConnections !== Infinity || overload.exempt.length > 0)
    void give(engine, { overload });
}

function leadsTo(address: string | undefined, { message }: StaticResource): boolean {
  const groups = partOf(message).part('load_assignment')?.parts('endpoints') ?? [];
  const places = groups
    .flatMap((group) => group.parts('lb_endpoints'))
    .flatMap((member) => member.part('endpoint')?.part('address') ?? []);
  return places.some((place) => place.has('socket_address') && addressOf(place) === address);
}

/** Istio's port 15090 is open to the network, and a flood of scrapes must not shut the agent out. */
export function sparingAdmin({ resources, admin }: Bootstrap): StaticResource[] {
  const breaker = { circuit_breakers: { thresholds: [{ max_connections: MAX_RELAYED }] } };
  return resources.map((resource) =>
    leadsTo(admin, resource)
      ? { ...resource, message: { ...breaker, ...resource.message } }
      : resource,
  );
}
