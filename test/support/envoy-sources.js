// A sidecar on a bootstrap that has config sources, and resources for those to give.
import { parseBootstrap } from '#sidecar/envoy/config/bootstrap.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { startEngine } from './engine.js';
import { ENVOY_TYPES } from './envoy-wire.js';
import { at, manager, tlsSocket } from './envoy.js';

export const resourceOf = (type, fields) => ({ '@type': ENVOY_TYPES[type], ...fields });

export function fileOf(type, ...resources) {
  return { resources: resources.map((one) => resourceOf(type, one)) };
}

/** Routes that answer every request with this text. */
export function answering(text) {
  const direct_response = { status: 200, body: { inline_string: text } };
  const routes = [{ match: { prefix: '/' }, direct_response }];
  return { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
}

/** A listener whose certificate is that secret of that source. */
export function secured(name, secret, sds_config) {
  const common_tls_context = { tls_certificate_sds_secret_configs: [{ name: secret, sds_config }] };
  const transport_socket = tlsSocket('Downstream', { common_tls_context });
  const filters = [manager({ route_config: answering(name) })];
  return { name, address: at(0), filter_chains: [{ filters, transport_socket }] };
}

/** `options` go to the engine. */
export async function startBootstrap(t, json, options) {
  const bootstrap = parseBootstrap(JSON.stringify(json), 'envoy.json');
  const started = await startEngine(t, options);
  const { address, protocol, tls } = bootstrap.control ?? {};
  const flags = address && { address, protocol, tls, nodeId: 'one' };
  const source = new EnvoySource(started.engine, bootstrap, flags);
  t.teardown(() => source.close());
  await source.start();
  return { ...started, source };
}
