// Which peers SPIFFE's validator lets in, on a listener and on a cluster.
import { once } from 'node:events';
import tls from 'node:tls';
import { manager, tlsSocket, typed } from '#support/envoy.js';
import { authority, bundleMap, svid } from '#support/spiffe.js';

export const weight = 0.3;

const roots = { 'a.test': await authority('a'), 'b.test': await authority('b') };
const { 'a.test': a, 'b.test': b } = roots;
const PEERS = {
  a: await svid(a, 'spiffe://a.test/web'),
  other: await svid(a, 'spiffe://a.test/other'),
  b: await svid(b, 'spiffe://b.test/web'),
  chained: await svid(await authority('under a', a), 'spiffe://a.test/web'),
  forged: await svid(b, 'spiffe://a.test/web'),
  forgedChain: await svid(await authority('under b', b), 'spiffe://a.test/web'),
  unknown: await svid(a, 'spiffe://c.test/web'),
  noPath: await svid(a, 'spiffe://a.test'),
  notSpiffe: await svid(a, 'https://a.test/web'),
  signing: await svid(a, 'spiffe://a.test/web', 'signing'),
  noUsage: await svid(a, 'spiffe://a.test/web', 'none'),
};
const MATCHERS = [
  { san_type: 'URI', matcher: { exact: 'spiffe://a.test/web' } },
  { san_type: 'URI', matcher: { prefix: 'spiffe://b.test/' } },
  { san_type: 'DNS', matcher: { exact: 'a.test' } },
];

function validationOf(random, world) {
  const dataOf = (label, text) =>
    random.pick([{ inline_string: text }, { filename: world.file(label, text) }]);
  const domains = random.shuffle(Object.entries(roots)).slice(0, random.int(1, 2));
  const trust_domains = domains.map(([name, { cert }]) => ({
    name,
    trust_bundle: dataOf(name, cert),
  }));
  const trust_bundles = dataOf('map.json', bundleMap(Object.fromEntries(domains)));
  const config = random.pick([{ trust_domains }, { trust_domains }, { trust_bundles }]);
  return {
    custom_validator_config: {
      name: 'envoy.tls.cert_validator.spiffe',
      typed_config: typed('transport_sockets.tls.v3.SPIFFECertValidatorConfig', config),
    },
    match_typed_subject_alt_names: random.shuffle(MATCHERS).slice(0, random.int(0, 2)),
  };
}

/** Whether a request is answered. */
async function getsIn(host, port, peer) {
  const socket = tls.connect({ host, port, rejectUnauthorized: false, ...peer });
  socket.write('GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n');
  let text = '';
  socket.on('data', (bytes) => (text += bytes));
  await once(socket, 'close').catch(() => {});
  return text.startsWith('HTTP/1.1 200');
}

export function make(random, world) {
  const validation_context = validationOf(random, world);
  const tls_certificates = [
    {
      certificate_chain: { inline_string: PEERS.a.cert },
      private_key: { inline_string: PEERS.a.key },
    },
  ];
  const servers = random.shuffle(Object.keys(PEERS)).slice(0, 4);
  const upstream = tlsSocket('Upstream', { common_tls_context: { validation_context } });
  const clusters = servers.map((label) => {
    world.origin(label, undefined, { tls: PEERS[label] });
    return world.cluster(label, { transport_socket: upstream });
  });
  const routes = [
    ...servers.map((label) => ({
      match: { path: `/${label}` },
      route: { cluster: world.name(label) },
    })),
    { match: { prefix: '/' }, direct_response: { status: 200 } },
  ];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  const filters = [manager({ route_config })];
  const transport_socket = tlsSocket('Downstream', {
    common_tls_context: { tls_certificates, validation_context },
    ...random.fields({ require_client_certificate: [true, false] }),
  });
  const address = world.address('secure');
  return {
    listener: { filter_chains: [{ filters }] },
    listeners: [
      { name: world.name('secure'), address, filter_chains: [{ filters, transport_socket }] },
    ],
    clusters,
    async drive({ send }) {
      const seen = {};
      for (const [label, peer] of [...Object.entries(PEERS), ['nobody', {}]])
        seen[`from ${label}`] = await getsIn(world.host, world.port('secure'), peer);
      for (const label of servers) seen[`to ${label}`] = (await send({ path: `/${label}` })).status;
      return seen;
    },
  };
}
