// Which control plane Envoy believes. `start` runs the proxy that must do the same.
import { once } from 'node:events';
import http2 from 'node:http2';
import { at, cluster, tlsSocket } from '../envoy.js';
import { scratchFile } from '../files.js';
import { intermediateOf, issueWithChain } from '../intermediates.js';
import { listen } from '../origin.js';
import { asOptions, Authority, revoke } from '../pki.js';

/** True once the proxy has subscribed, and false once it has hung up without. */
async function subscribes(t, start, options, common_tls_context) {
  const plane = http2.createSecureServer(options).on('sessionError', () => {});
  await listen(t, plane);
  const xds = cluster('xds', [plane.address().port], {
    http2_protocol_options: {},
    transport_socket: tlsSocket('Upstream', { sni: 'xds.test', common_tls_context }),
  });
  const bootstrap = {
    node: { id: 'n', cluster: 'c' },
    admin: { address: at(0) },
    static_resources: { clusters: [xds] },
    dynamic_resources: {
      lds_config: { ads: {} },
      ads_config: { api_type: 'GRPC', grpc_services: [{ envoy_grpc: { cluster_name: 'xds' } }] },
    },
  };
  const program = start(t, scratchFile(t, JSON.stringify(bootstrap), 'envoy.json'));
  const hungUp = once(plane, 'connection').then(
    ([socket]) => new Promise((resolve) => socket.on('close', () => resolve(false))),
  );
  const subscribed = once(plane, 'stream').then(([stream]) =>
    Boolean(stream.on('error', () => {})),
  );
  return Promise.race([subscribed, hungUp, program.exited.then(() => program.output())]);
}

export function controlCases(test, start) {
  test("the control plane is held to all of its cluster's TLS context", async (t) => {
    const root = await Authority.create('root');
    const issuer = await intermediateOf(root, 'issuer');
    const file = (text) => ({ filename: scratchFile(t, text, 'trust.pem') });
    const right = await root.issue({ names: ['spiffe://x/plane'] });
    const pinned = (more, tls_params) => ({
      alpn_protocols: ['h2'],
      tls_params,
      validation_context: {
        trusted_ca: file(root.pem),
        match_typed_subject_alt_names: [
          { san_type: 'URI', matcher: { exact: 'spiffe://x/plane' } },
          { san_type: 'DNS', matcher: { exact: 'plane.test' } },
        ],
        ...more,
      },
    });
    const believes = (issued, context, more) =>
      subscribes(t, start, { ...asOptions(issued), ...more }, context);
    t.true(await believes(right, pinned()));
    t.false(await believes(await root.issue({ names: ['xds.test'] }), pinned()));
    t.false(await believes(await root.issue({ commonName: 'plane.test' }), pinned()));
    t.false(await believes(right, pinned({ crl: file(await revoke(root, right)) })));
    const modern = {
      tls_minimum_protocol_version: 'TLSv1_3',
      tls_maximum_protocol_version: 'TLSv1_3',
    };
    t.false(await believes(right, pinned({}, modern), { maxVersion: 'TLSv1.2' }));
    const below = await issueWithChain(issuer, { names: ['plane.test'] });
    t.true(await believes(below, pinned({ trusted_ca: file(issuer.pem) })));
  });
}
