// The TLS of listeners and of clusters: certificates, validation, versions, ciphers and ALPN.
import { tlsSocket, typed } from '#support/envoy.js';
import { asOptions } from '#support/pki.js';
import { statedFor } from '../filter-draws.js';
import { textMatcher } from '../filter-draws.js';
import { listenerOf, toApp } from '../http-draws.js';
import { certificateOf, CLIENT_NAMES, clientTls, pki } from '../tls-draws.js';

const PEERS = ['named', 'named', 'hosted', 'bare', 'revoked', 'foreign'];
const NAMES = [...CLIENT_NAMES, 'x.wild.test', '*.wild.test', 'CLIENT.test', 'bare', 'test'];
const CIPHERS = [
  'ECDHE-ECDSA-AES128-GCM-SHA256',
  'ECDHE-ECDSA-AES256-GCM-SHA384',
  'ECDHE-ECDSA-CHACHA20-POLY1305',
];
const OF_CLIENT =
  '%DOWNSTREAM_TLS_VERSION% %DOWNSTREAM_LOCAL_SUBJECT% %DOWNSTREAM_PEER_SUBJECT% %DOWNSTREAM_PEER_URI_SAN% %PROTOCOL%';

function parameters(random) {
  const [least, most] = random.pick([
    [],
    [],
    ['TLSv1_2'],
    ['TLSv1_3', 'TLSv1_3'],
    ['TLS_AUTO', 'TLSv1_2'],
    ['TLSv1_0', 'TLSv1_3'],
  ]);
  const cipher_suites = () =>
    random.pick([[CIPHERS[0]], [CIPHERS[1]], [`[${CIPHERS[0]}|${CIPHERS[2]}]`, CIPHERS[1]]]);
  const ecdh_curves = () => random.pick([['P-256'], ['X25519', 'P-256'], ['P-384', 'P-256']]);
  return {
    tls_minimum_protocol_version: least,
    tls_maximum_protocol_version: most,
    ...random.fields({ cipher_suites, ecdh_curves }),
  };
}

/** Draws the parts of a CommonTlsContext, and gathers the static secrets that they name. */
class Contexts {
  secrets = [];
  #files = 0;

  constructor(random, world, identities) {
    Object.assign(this, { random, world, identities });
  }

  source = (text) =>
    this.random.pick([
      { inline_string: text },
      { inline_bytes: Buffer.from(text).toString('base64') },
      () => ({ filename: this.world.file(`${this.#files++}.pem`, text) }),
    ]);

  secret(fields) {
    const name = this.world.name(`secret${this.secrets.length}`);
    this.secrets.push({ name, ...fields });
    return { name };
  }

  certificates(labels) {
    const all = labels.map((label) => certificateOf(this.identities.issued[label], this.source));
    if (this.random.chance(0.7)) return { tls_certificates: all };
    return {
      tls_certificate_sds_secret_configs: all.map((tls_certificate) =>
        this.secret({ tls_certificate }),
      ),
    };
  }

  validation() {
    const { random, identities } = this;
    const matcher = () => textMatcher(random, NAMES, ['.*', 'spiffe://.*']);
    const typedMatcher = () => ({
      san_type: random.pick(['DNS', 'DNS', 'URI', 'IP_ADDRESS', 'EMAIL']),
      matcher: matcher(),
    });
    const names = random.pick([
      {},
      {},
      { match_subject_alt_names: random.list(1, 2, matcher) },
      { match_typed_subject_alt_names: random.list(1, 3, typedMatcher) },
    ]);
    const trusted_ca = this.source(
      random.pick([identities.ca, identities.ca, identities.otherCa + identities.ca]),
    );
    const trust = { trusted_ca, ...random.fields({ crl: () => this.source(identities.crl) }) };
    const whole = { ...trust, ...names };
    return random.pick([
      {},
      { validation_context: whole },
      { validation_context: whole },
      () => ({ validation_context_sds_secret_config: this.secret({ validation_context: whole }) }),
      () => ({
        combined_validation_context: {
          default_validation_context: names,
          validation_context_sds_secret_config: this.secret({ validation_context: trust }),
        },
      }),
    ]);
  }
}

function peerOptions(random) {
  return random.fields(
    {
      maxVersion: 'TLSv1.2',
      minVersion: 'TLSv1.2',
      ciphers: CIPHERS,
      ecdhCurve: ['P-256', 'X25519:P-256'],
    },
    0.25,
  );
}

function downstream(contexts) {
  const { random, world, identities } = contexts;
  const validation = contexts.validation();
  const common_tls_context = {
    ...contexts.certificates(random.pick([['a'], ['a', 'wild'], ['wild', 'a']])),
    ...validation,
    ...random.fields(
      {
        tls_params: () => parameters(random),
        alpn_protocols: () => random.pick([['h2', 'http/1.1'], ['h2,http/1.1'], ['http/1.1']]),
      },
      0.5,
    ),
  };
  const transport_socket = tlsSocket('Downstream', {
    common_tls_context,
    require_client_certificate: random.maybe(
      () => Object.keys(validation).length > 0 && random.chance(0.7),
    ),
    ...random.fields(
      {
        require_sni: false,
        session_timeout: ['10s', '7200s'],
        disable_stateless_session_resumption: true,
        disable_stateful_session_resumption: true,
      },
      0.2,
    ),
  });
  const route = toApp(
    world,
    {},
    { response_headers_to_add: [{ header: { key: 'x-report', value: OF_CLIENT } }] },
  );
  const listener = listenerOf([route], {
    forward_client_cert_details: random.pick([undefined, 'SANITIZE_SET', 'APPEND_FORWARD']),
    set_current_client_cert_details: random.fields({
      subject: true,
      cert: true,
      chain: true,
      dns: true,
      uri: true,
    }),
  });
  listener.filter_chains[0].transport_socket = transport_socket;
  listener.listener_filters = random.some([
    { name: 'inspector', typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector') },
  ]);
  const request = () => ({
    http2: random.chance(0.3),
    tls: { ...clientTls(random, identities, [...PEERS, undefined]), ...peerOptions(random) },
  });
  const requests = random.list(6, 6, request);
  const { tls_certificates, tls_certificate_sds_secret_configs } =
    transport_socket.typed_config.common_tls_context;
  const hasChoice = (tls_certificates ?? tls_certificate_sds_secret_configs).length > 1;
  const stated = [
    statedFor('TLS', requests, ({ tls }) => hasChoice && tls.servername === 'A.test'),
  ];
  return { listener, clusters: [world.cluster('app')], requests, stated };
}

/** Why a handshake has failed is told in the words of each proxy's library. */
function forgetReason({ responses = [] }) {
  for (const response of responses.filter(({ status }) => status === 503)) {
    response.body = response.body.replace(/reset reason: .*/s, '');
    delete response.headers['content-length'];
  }
}

function upstream(contexts) {
  const { random, world, identities } = contexts;
  const tls = {
    ...asOptions(identities.issued[random.pick(PEERS)]),
    ...peerOptions(random),
    requestCert: true,
    rejectUnauthorized: false,
  };
  const tls_params = random.maybe(() => parameters(random), 0.4);
  // Without one, Envoy offers a server no more than TLS 1.2.
  const hasMaximum = tls_params?.tls_maximum_protocol_version !== undefined;
  if (tls_params && !hasMaximum) delete tls_params.cipher_suites;
  const answer = ({ socket }, response) => {
    const client = socket.getPeerCertificate().subject?.CN;
    response.end(
      JSON.stringify([
        socket.servername,
        socket.alpnProtocol,
        hasMaximum && socket.getProtocol(),
        client,
      ]),
    );
  };
  world.origin('app', answer, { tls });
  const common_tls_context = {
    ...random.maybe(() => contexts.certificates(['bare'])),
    ...contexts.validation(),
    tls_params,
    ...random.fields({ alpn_protocols: () => ['other', 'http/1.1'] }, 0.4),
  };
  const context = {
    common_tls_context,
    ...random.fields({ sni: ['client.test', 'unrelated.test'], max_session_keys: [0, 1] }, 0.5),
  };
  const transport_socket = random.chance(0.95)
    ? tlsSocket('Upstream', context)
    : { name: 'raw', typed_config: typed('transport_sockets.raw_buffer.v3.RawBuffer') };
  return {
    listener: listenerOf([toApp(world)]),
    clusters: [world.cluster('app', { transport_socket })],
    requests: [{}],
    stated: [{ row: 'TLS', mask: forgetReason }],
  };
}

export async function make(random, world) {
  const contexts = new Contexts(random, world, await pki());
  const made = random.chance(0.4) ? downstream(contexts) : upstream(contexts);
  return { ...made, secrets: contexts.secrets };
}
