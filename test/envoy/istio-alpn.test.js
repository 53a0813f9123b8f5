// Istio's ALPN filter. Stock Envoy lacks it, so these cases follow Istio's source.
import https from 'node:https';
import test from 'ava';
import { httpOptions } from '#support/envoy-cases/clusters.js';
import { http, serve } from '#support/envoy-cases/rig.js';
import { cluster, tlsSocket } from '#support/envoy.js';
import { askH2, connectH2 } from '#support/h2.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startPillion } from '#support/process.js';

const FILTER = {
  name: 'istio.alpn',
  typed_config: {
    '@type': 'type.googleapis.com/istio.envoy.config.filter.http.alpn.v2alpha1.FilterConfig',
    alpn_override: [
      { upstream_protocol: 'HTTP11', alpn_override: ['istio-http/1.1', 'istio'] },
      { upstream_protocol: 'HTTP2', alpn_override: ['istio-h2', 'istio'] },
    ],
  },
};

test("the offer follows the server's version of HTTP, unless the cluster opts out", async (t) => {
  const issued = await (await Authority.create('root')).issue({ names: ['a.test'] });
  const offers = [];
  const ALPNCallback = ({ protocols }) => {
    offers.push(protocols.join());
    return protocols[0];
  };
  const options = { ...asOptions(issued), ALPNCallback };
  const { port } = await listen(
    t,
    https.createServer(options, (_, response) => response.end()),
  );
  const mesh = {
    ...httpOptions({ use_downstream_protocol_config: { http2_protocol_options: {} } }),
    transport_socket: tlsSocket('Upstream', { common_tls_context: { alpn_protocols: ['istio'] } }),
  };
  const metadata = { filter_metadata: { istio: { alpn_override: 'false' } } };
  const clusters = [cluster('mesh', [port], mesh), cluster('own', [port], { ...mesh, metadata })];
  const routes = [{ match: { prefix: '/' }, route: { cluster_header: 'to' } }];
  const listeners = { marked: http({ routes, filters: [FILTER] }), bare: http({ routes }) };
  const start = (_, file) => startPillion(t, ['run', '--envoy-config', file]);
  const { marked, bare } = await serve(t, start, listeners, { clusters });

  await send(marked, { headers: { to: 'mesh' } });
  await send(marked, { headers: { to: 'mesh' } });
  await send(marked, { headers: { to: 'own' } });
  await send(bare, { headers: { to: 'mesh' } });
  await askH2(connectH2(t, marked), { to: 'mesh' });
  t.deepEqual(offers, ['istio-http/1.1,istio', 'istio', 'istio', 'istio-h2,istio']);
});
