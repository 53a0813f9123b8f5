// Envoy's resources, in their JSON form.
const TYPES = 'type.googleapis.com/envoy.extensions';

export const typed = (type, fields) => ({ '@type': `${TYPES}.${type}`, ...fields });
export const at = (port) => ({ socket_address: { address: '127.0.0.1', port_value: port } });
export const ADS = { ads: {}, resource_api_version: 'V3' };

export function assignment(name, ports) {
  return {
    cluster_name: name,
    endpoints: [{ lb_endpoints: ports.map((port) => ({ endpoint: { address: at(port) } })) }],
  };
}

export function cluster(name, ports, more) {
  return { name, connect_timeout: '5s', load_assignment: assignment(name, ports), ...more };
}

export function httpFilter(name, type, fields) {
  return { name, typed_config: typed(`filters.http.${name}.v3.${type}`, fields) };
}

export function manager({ filters = [], ...fields }) {
  const type = 'filters.network.http_connection_manager.v3.HttpConnectionManager';
  return {
    name: 'manager',
    typed_config: typed(type, {
      stat_prefix: 'in',
      http_filters: [...filters, httpFilter('router', 'Router')],
      ...fields,
    }),
  };
}

export function tcpProxy(name) {
  return {
    name: 'proxy',
    typed_config: typed('filters.network.tcp_proxy.v3.TcpProxy', {
      stat_prefix: 'tcp',
      cluster: name,
    }),
  };
}

export function listener(name, port, filter) {
  return { name, address: at(port), filter_chains: [{ filters: [filter] }] };
}

export function tlsSocket(side, fields) {
  return { name: 'tls', typed_config: typed(`transport_sockets.tls.v3.${side}TlsContext`, fields) };
}
