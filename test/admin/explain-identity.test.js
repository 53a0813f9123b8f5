// Explaining the request of a client that has a certificate.
import test from 'ava';
import { startAsEnvoy } from '#support/as-envoy.js';
import { http, rbac } from '#support/envoy-cases/rig.js';
import { at, cluster, tcpProxy, tlsSocket, typed } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { Authority } from '#support/pki.js';
import { pillion } from '#support/process.js';

const SHOP = 'spiffe://mesh/ns/a/sa/shop';
const root = await Authority.create('root');
const own = await root.issue({ names: ['spiffe://mesh/ns/a/sa/web'] });
const inline = (inline_string) => ({ inline_string });

const socket = tlsSocket('Downstream', {
  require_client_certificate: true,
  common_tls_context: {
    tls_certificates: [
      { certificate_chain: inline(own.certificateChain), private_key: inline(own.privateKey) },
    ],
    validation_context: {
      trusted_ca: inline(root.pem),
      match_subject_alt_names: [{ prefix: 'spiffe://mesh/' }],
    },
  },
});
const filters = [rbac('ALLOW', undefined, { authenticated: { principal_name: { exact: SHOP } } })];
const chain = (filter_chain_match, fields) => ({ ...fields.filter_chains[0], filter_chain_match });

/** As for a port in Istio's permissive mode, where only a sidecar's TLS is ended. */
const PERMISSIVE = {
  listener_filters: [
    { name: 'tls', typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector') },
  ],
  filter_chains: [
    chain(
      { transport_protocol: 'tls', application_protocols: ['istio'] },
      { filter_chains: [{ filters: [tcpProxy('other')], transport_socket: socket }] },
    ),
    chain(
      { transport_protocol: 'tls', application_protocols: ['istio-h2', 'istio-http/1.1'] },
      http({ socket, filters }),
    ),
    chain({ transport_protocol: 'raw_buffer' }, http({ filters })),
    chain({ transport_protocol: 'tls' }, { filter_chains: [{ filters: [tcpProxy('other')] }] }),
  ],
};
const static_resources = {
  listeners: [
    { name: 'permissive', address: at(0), ...PERMISSIVE },
    { name: 'strict', address: at(0), ...http({ socket, filters }) },
    { name: 'plain', address: at(0), ...http({ filters }) },
  ],
  clusters: [cluster('app', [1]), cluster('other', [2])],
};

test('policies and the handshake judge the identity that is given', async (t) => {
  const proxy = await startAsEnvoy(t, { static_resources });
  const ask = (listener, identity = '') =>
    proxy.get(`/explain?${new URLSearchParams({ url: 'http://web/', listener, identity })}`);
  for (const listener of ['permissive', 'strict']) {
    const summary = async (identity) => JSON.parse((await ask(listener, identity)).body).summary;
    t.regex(await summary(SHOP), /^It goes to app\//);
    t.regex(await summary(`${SHOP}2`), /^It gets 403/);
    t.regex(await summary(), /^It gets 403/);
    t.regex(await summary('spiffe://other/a'), /closed as the client's certificate is refused/);
  }
  t.regex((await ask('plain', SHOP)).body, /asks for no client certificate/);
  t.regex((await ask('strict', 'ns/a/sa/shop')).body, /is not a URI like/);
});

test('the command takes an identity', async (t) => {
  const file = scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json');
  const flags = ['--config', file, '--listener', 'permissive', '--identity', SHOP];
  t.regex((await pillion('explain', 'web', ...flags)).stdout, /It goes to app\//);
});
