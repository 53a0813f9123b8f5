// A case whose listener has the HTTP filters under test, and sends what they let pass to the cluster "app".
import { manager } from '#support/envoy.js';

/** `routes` come first, `own` adds to the last route, and the rest are fields of the connection manager. */
export function listenerWith(world, filters, { routes = [], own, socket, ...fields } = {}) {
  const last = { match: { prefix: '/' }, route: { cluster: world.name('app') }, ...own };
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes: [...routes, last] }];
  const http = manager({ filters, route_config: { virtual_hosts }, ...fields });
  return { filter_chains: [{ filters: [http], transport_socket: socket }] };
}

/** For `own`: a response field for each of these formats. */
export function showing(...formats) {
  const header = (value, at) => ({ header: { key: `x-shown-${at}`, value } });
  return { response_headers_to_add: formats.map(header) };
}
