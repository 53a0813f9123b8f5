// Sidecars with Istio's telemetry filters, and its wire forms made with protobufjs's own Struct.
import protobuf from 'protobufjs';
import { renderMetrics } from '#sidecar/admin/metrics/index.js';
import { startEngine } from './engine.js';
import { Authority } from './pki.js';

export const EXCHANGE_ALPN = 'istio-peer-exchange';
export const idOf = (name) => `spiffe://cluster.local/ns/${name}-ns/sa/${name}`;

const root = protobuf.Root.fromJSON(protobuf.common.get('google/protobuf/struct.proto'));
root.addJSON(protobuf.common.get('google/protobuf/any.proto').nested);
const Struct = root.lookupType('google.protobuf.Struct');
const Any = root.lookupType('google.protobuf.Any');

const mapValues = (object, convert) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, convert(value)]));
const toStruct = (json) => ({
  fields: mapValues(json, (value) =>
    typeof value === 'object'
      ? { structValue: toStruct(value) }
      : { [`${typeof value}Value`]: value },
  ),
});
const fromStruct = ({ fields }) =>
  mapValues(fields, (value) =>
    value.structValue ? fromStruct(value.structValue) : value.stringValue,
  );

export const toHeader = (json) => Struct.encode(toStruct(json)).finish().toString('base64');
export const fromHeader = (text) => fromStruct(Struct.decode(Buffer.from(text, 'base64')));

export function toFrame(metadata) {
  const value = Struct.encode(toStruct({ 'x-envoy-peer-metadata': metadata })).finish();
  const any = Any.encode({
    type_url: 'type.googleapis.com/google.protobuf.Struct',
    value,
  }).finish();
  const header = Buffer.from('3d23046700000000', 'hex');
  header.writeUInt32BE(any.length, 4);
  return Buffer.concat([header, any]);
}

/** What the frame at the start of the bytes says, and the text after it. */
export function fromFrame(bytes) {
  const end = 8 + bytes.readUInt32BE(4);
  const any = Any.decode(bytes.subarray(8, end));
  return {
    magic: bytes.toString('hex', 0, 4),
    type: any.type_url,
    struct: fromStruct(Struct.decode(any.value)),
    rest: bytes.toString('latin1', end),
  };
}

const labelsOf = (name) => ({
  app: `${name}-app`,
  'service.istio.io/canonical-name': `${name}-service`,
  'service.istio.io/canonical-revision': `${name}-revision`,
  version: `${name}-version`,
});

/** A workload whose every field is told from the others, as a filter is given it. */
export const workloadOf = (name) => ({
  id: `sidecar~${name}`,
  name: `${name}-pod`,
  namespace: `${name}-ns`,
  workload: name,
  type: 'deployment',
  cluster: `${name}-cluster`,
  labels: Object.entries({ ...labelsOf(name), role: 'spare' }).map((pair) => pair.join('=')),
});

/** The same, as Istio sends it. */
export const metadataOf = (name) => ({
  CLUSTER_ID: `${name}-cluster`,
  LABELS: labelsOf(name),
  NAME: `${name}-pod`,
  NAMESPACE: `${name}-ns`,
  OWNER: `kubernetes://apis/apps/v1/namespaces/${name}-ns/deployments/${name}`,
  WORKLOAD_NAME: name,
});

const authority = await Authority.create('mesh');
export const issue = (name) => authority.issue({ names: [idOf(name)] });

function filtersOf(name, inbound, { mode, exchange, stats }) {
  const workload = workloadOf(name);
  const [from, to] = inbound ? ['fromClient', 'toClient'] : ['fromServer', 'toServer'];
  const http = { workload, [from]: ['headers'], [to]: ['headers'], ...exchange };
  return [
    ...(inbound ? [{ istioTcpExchange: { workload } }] : []),
    ...(mode === 'tcp' ? [] : [{ istioHttpExchange: http }]),
    { istioStats: { workload, countMessages: true, ...stats } },
  ];
}

/**
 * The sidecar of workload `name`, before the server at `address`. With `alpn`, the side that faces the mesh has
 * mutual TLS. `exchange`, `stats`, `listener`, `cluster` and `server` add to those specs.
 */
export async function startSidecarOf(t, name, direction, address, options = {}) {
  const { alpn, mode, clock, io, protocol } = options;
  const inbound = direction === 'inbound';
  const proxy = await startEngine(t, { clock, io });
  const served = {
    certificates: [{ secret: 'own' }],
    clientAuth: { ca: 'roots' },
    options: { alpn },
  };
  const offered = { ca: 'roots', certificate: 'own', allowedIds: ['*'], options: { alpn } };
  const cluster = {
    name: 'app',
    labels: ['istio.host=web.shop.svc', 'istio.name=web', 'istio.namespace=shop'],
    transport: { protocol, ...(alpn && !inbound && { tls: offered }) },
    filters: [{ istioTcpExchange: { workload: workloadOf(name) } }],
    ...options.cluster,
  };
  const listener = {
    name: 'in',
    direction,
    mode,
    binds: [{ address: '127.0.0.1:0', ...(alpn && inbound && { tls: served }) }],
    defaultCluster: cluster.name,
    filters: filtersOf(name, inbound, options),
    ...options.listener,
  };
  await proxy.push({
    secrets: [
      { name: 'own', ...(await issue(name)) },
      { name: 'roots', trustedCa: authority.pem },
    ],
    clusters: [cluster],
    servers: [{ name: `${cluster.name}/a`, address, ...options.server }],
    listeners: [listener],
  });
  const view = { engine: proxy.engine, control: null, logOutputs: [], whyNotReady: () => null };
  const port = proxy.portOf('in');
  const scrape = async () => (await renderMetrics(view)).body;
  return { ...proxy, listener, port, address: `127.0.0.1:${port}`, scrape };
}

/** The sidecars of `shopper` and `web`, with mutual TLS between them. */
export async function startPair(t, address, options) {
  const server = await startSidecarOf(t, 'web', 'inbound', address, options);
  const client = await startSidecarOf(t, 'shopper', 'outbound', server.address, options);
  return { client, server };
}
