// The options of a `server` line on checks, agents and tracking.
import type { Cluster, Server } from '../../../model/generated/types.js';
import type { LineSite } from '../proxy.js';
import type { LineOptions } from '../values.js';

export const SERVER_CHECK_OPTIONS: LineOptions<Server, LineSite> = {};

export function finishChecks(server: Server, _: Cluster, _site: LineSite): Server {
  return server;
}
