// Which peers are accepted by pins, by ACCEPT_UNTRUSTED and by the name asked for, and on which terms of a handshake.
import { createHash, X509Certificate } from 'node:crypto';
import { asOptions, Authority } from '#support/pki.js';
import { manager, tlsSocket } from '#support/envoy.js';
import { statedFor } from '../filter-draws.js';

const [ours, theirs] = await Promise.all(['ours', 'theirs'].map((name) => Authority.create(name)));
const LOOSE = await Promise.all(
  ['*.test', 'a*.shop.test'].map((name) => ours.issue({ names: [name] })),
);
const PEERS = await Promise.all([
  ours.issue({ names: ['a.shop.test'] }),
  ours.issue({ names: ['*.shop.test'] }),
  ...LOOSE,
  ours.issue({ commonName: 'a.shop.test' }),
  ours.issue({ names: ['a.shop.test'], days: -1 }),
  theirs.issue({ names: ['a.shop.test'] }),
]);
const OWN = await ours.issue({ names: ['a.shop.test'], keyType: 'rsa' });
const CIPHERS = ['ECDHE-RSA-AES128-GCM-SHA256', 'ECDHE-RSA-AES256-GCM-SHA384'];
const SIGNATURES = ['rsa_pss_rsae_sha256', 'rsa_pss_rsae_sha384'];
const tls_certificates = [
  {
    certificate_chain: { inline_string: OWN.certificateChain },
    private_key: { inline_string: OWN.privateKey },
  },
];

function hashOf(random) {
  const { fingerprint256 } = new X509Certificate(random.pick(PEERS).certificateChain);
  return random.pick([fingerprint256, fingerprint256.replaceAll(':', '').toLowerCase()]);
}

function keyHashOf(random) {
  const { publicKey } = new X509Certificate(random.pick(PEERS).certificateChain);
  const der = publicKey.export({ type: 'spki', format: 'der' });
  return createHash('sha256').update(der).digest('base64');
}

function validationOf(random, isTrusting) {
  const names = [
    { san_type: 'DNS', matcher: { exact: random.pick(['a.shop.test', 'b.shop.test']) } },
  ];
  return {
    trusted_ca: isTrusting ? { inline_string: ours.pem } : undefined,
    match_typed_subject_alt_names: isTrusting ? random.maybe(names, 0.3) : undefined,
    ...random.fields({
      verify_certificate_hash: () => random.list(1, 3, () => hashOf(random)),
      verify_certificate_spki: () => random.list(1, 3, () => keyHashOf(random)),
      trust_chain_verification: 'ACCEPT_UNTRUSTED',
    }),
  };
}

function chainTo(cluster, transport_socket) {
  const routes = [{ match: { prefix: '/' }, route: { cluster } }];
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  const local_reply_config = { body_format: { text_format_source: { inline_string: 'local' } } };
  return {
    filter_chains: [{ filters: [manager({ route_config, local_reply_config })], transport_socket }],
  };
}

function ofClients(random, world) {
  const validation_context = validationOf(random, random.chance());
  const asks = Object.values(validation_context).some(Boolean);
  const socket = tlsSocket('Downstream', {
    require_client_certificate: asks && random.chance(),
    common_tls_context: { tls_certificates, validation_context },
  });
  return {
    listener: chainTo(world.name('app'), socket),
    clusters: [world.cluster('app')],
    requests: [{}, ...PEERS.map(asOptions)].map((tls) => ({ tls })),
  };
}

function ofServers(random, world) {
  const isTrusting = random.chance(0.7);
  const transport_socket = tlsSocket('Upstream', {
    sni: random.pick(['a.shop.test', 'b.shop.test', 'shop.test']),
    auto_sni_san_validation: isTrusting && random.chance(),
    common_tls_context: { validation_context: validationOf(random, isTrusting) },
  });
  const peer = random.pick(PEERS);
  const isLoose = transport_socket.typed_config.auto_sni_san_validation && LOOSE.includes(peer);
  world.origin('app', undefined, { tls: asOptions(peer) });
  return {
    listener: chainTo(world.name('app')),
    clusters: [world.cluster('app', { transport_socket })],
    requests: [{}],
    stated: [statedFor('`auto_san_validation`', [{}], () => isLoose)],
  };
}

function ofRenegotiation(random, world) {
  const answer = ({ socket }, response) => socket.renegotiate({}, () => response.end('again'));
  world.origin('app', answer, { tls: { ...asOptions(OWN), maxVersion: 'TLSv1.2' } });
  const transport_socket = tlsSocket('Upstream', { allow_renegotiation: random.chance(0.7) });
  return {
    listener: chainTo(world.name('app')),
    clusters: [world.cluster('app', { transport_socket })],
    requests: [{}],
  };
}

function ofTerms(random, world) {
  const tls_params = { cipher_suites: CIPHERS, signature_algorithms: [random.pick(SIGNATURES)] };
  const socket = tlsSocket('Downstream', {
    prefer_client_ciphers: random.chance(),
    common_tls_context: { tls_certificates, tls_params },
  });
  const listener = chainTo(world.name('app'), socket);
  const header = { key: 'x-cipher', value: '%DOWNSTREAM_TLS_CIPHER%' };
  listener.filter_chains[0].filters[0].typed_config.route_config.request_headers_to_add = [
    { header },
  ];
  const ciphers = CIPHERS.toReversed().join(':');
  return {
    listener,
    clusters: [world.cluster('app')],
    requests: SIGNATURES.map((sigalgs) => ({ tls: { sigalgs, ciphers, maxVersion: 'TLSv1.2' } })),
  };
}

export function make(random, world) {
  const makers = [ofClients, ofClients, ofServers, ofServers, ofServers, ofRenegotiation, ofTerms];
  return makers[random.int(0, makers.length - 1)](random, world);
}
