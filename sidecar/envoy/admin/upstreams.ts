// Joins Envoy's clusters and endpoints to the clusters and servers that they have become.
import type { Engine } from '../../runtime/engine.js';
import type { Cluster } from '../../upstream/cluster.js';
import type { Server } from '../../upstream/server.js';
import { Part } from '../config/part.js';
import type { Message } from '../config/schema.js';
import { addressOf, nameOf } from '../config/site.js';
import type { Held } from '../config/translator.js';
import type { StandIn } from './stand-in.js';

/** For reading a message that has been checked already. */
export function partOf(message: Message): Part {
  return new Part(message, [], () => {});
}

export function clusterOf(engine: Engine, { name }: Held): Cluster | undefined {
  return engine.clusters.live(nameOf(name));
}

export function edsNameOf({ name, message }: Held): string | undefined {
  const eds = partOf(message).part('eds_cluster_config');
  return eds && (eds.text('service_name') ?? name);
}

export function statNameOf({ name, message }: Held): string {
  return partOf(message).text('alt_stat_name') ?? name;
}

/** Its ClusterLoadAssignment, be that its own or a pushed one. */
export function assignmentOf(standIn: StandIn, cluster: Held): Message | undefined {
  const name = edsNameOf(cluster);
  if (name === undefined) return partOf(cluster.message).raw('load_assignment');
  return standIn.subscription('endpoints')?.held.get(name)?.message;
}

export interface Endpoint {
  /** The LocalityLbEndpoints, and the LbEndpoint in it. */
  readonly group: Part;
  readonly member: Part;
  readonly address: string;
  /** Undefined if it has become none, as an unhealthy endpoint may. */
  readonly server: Server | undefined;
}

export function endpointsOf(standIn: StandIn, engine: Engine, cluster: Held): Endpoint[] {
  const servers = clusterOf(engine, cluster)?.servers;
  const groups = partOf(assignmentOf(standIn, cluster) ?? {}).parts('endpoints');
  return groups.flatMap((group) =>
    group.parts('lb_endpoints').flatMap((member) => {
      const place = member.part('endpoint')?.part('address');
      if (place?.which('socket_address', 'pipe') === undefined) return [];
      const address = addressOf(place);
      return { group, member, address, server: servers?.get(nameOf(address)) };
    }),
  );
}
