// What the control stub serves. Each version differs from the last, and any of them can carry the load.
import { COUNTING_RULES, peerResources } from './peers.js';

const BALANCES = ['roundrobin', 'leastconn', 'random'];
const MUTUAL = { ca: 'trust', certificate: 'own', verify_host: 'localhost' };
const TRANSPORTS = {
  h1: {},
  h2: { protocol: 'http2' },
  tls: { tls: MUTUAL },
  grpc: { protocol: 'http2' },
};

/** Clusters are replaced by ones of new names, each kind at its own beat. */
const clusterName = (kind, version) =>
  `${kind}-${Math.floor(version / (5 + 2 * Object.keys(TRANSPORTS).indexOf(kind)))}`;

function cluster(kind, { origins, steady, plant }, version, roll) {
  const server = ({ name, ports }, suffix = '') => ({
    name: name + suffix,
    address: `127.0.0.1:${ports[kind]}`,
    weight: 1 + roll(10),
  });
  // Over a few changes, a dead process here would stand behind as many names as a request has attempts.
  const passing = server(steady, version);
  return {
    name: clusterName(kind, version),
    balance: BALANCES[roll(BALANCES.length)],
    transport: TRANSPORTS[kind],
    timeouts: { connect: '30s' },
    pool: { idle_timeout: `${2 + roll(6)}s` },
    ...(plant === 'retries' && { retry: { retries: 0 } }),
    ...(kind === 'h1' && roll(2) ? { check: { interval: '10s' } } : {}),
    servers: [...origins.map((origin) => server(origin)), passing],
  };
}

function listener(name, bind, { plant }, version, roll) {
  const route = (prefix, kind) => ({
    match: { path_prefix: prefix },
    cluster: clusterName(kind, version),
  });
  const crossing = plant === 'crossed' ? ['set-header x-id other if { rand(50) eq 0 }'] : [];
  return {
    name,
    binds: [bind],
    mode: 'http',
    http_request: [`set-header x-client-${roll(1000)} %[src]`, ...COUNTING_RULES],
    http_response: crossing,
    http_after_response: [`set-header x-version ${version}`, 'set-header x-server %s'],
    routes: [route('/soak.Echo/', 'grpc'), route('/h2', 'h2'), route('/tls', 'tls')],
    default_cluster: clusterName('h1', version),
    log: { format: '%[capture.req.uri] %ST %ts %rc %b/%s %Ta', targets: [{ address: 'stdout' }] },
  };
}

export function configuration(mesh, version, roll) {
  const { ports, identity, authority } = mesh;
  const at = (port) => ({ address: `127.0.0.1:${port}` });
  const binds = {
    plain: at(ports.plain),
    secure: { ...at(ports.secure), tls: { certificates: [{ secret: 'own' }] } },
  };
  if (roll(2)) binds[`passing-${version}`] = at(0);
  const tracing = {
    endpoint: `http://127.0.0.1:${ports.collector}`,
    protocol: 'http/protobuf',
    defaults: { percent: 5 + roll(10), keep_failed: true },
  };
  return {
    ...peerResources(mesh),
    settings: [{ name: 'global', tracing }],
    secrets: [
      {
        name: 'own',
        certificate_chain: identity.certificateChain,
        private_key: identity.privateKey,
      },
      { name: 'trust', trusted_ca: authority.pem },
    ],
    clusters: Object.keys(TRANSPORTS).map((kind) => cluster(kind, mesh, version, roll)),
    listeners: Object.entries(binds).map(([name, bind]) =>
      listener(name, bind, mesh, version, roll),
    ),
  };
}

/** The front sidecar's own file, beside Envoy's resources. */
export function frontFile(mesh) {
  const binds = [{ address: `127.0.0.1:${mesh.ports.counter}` }];
  return {
    ...peerResources(mesh, mesh.plant !== 'peers'),
    listeners: [{ name: 'counter', binds, mode: 'http', http_request: COUNTING_RULES }],
  };
}
