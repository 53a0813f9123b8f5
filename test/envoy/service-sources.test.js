// How discovery services are reached, and for how long they are waited for.
import { join } from 'node:path';
import test from 'ava';
import { Pace } from '#sidecar/discovery/pace.js';
import { DiscoveryServices, replaceFile } from '#support/discovery-services.js';
import { authoritySecret, certificateSecret, startUnderAgent } from '#support/envoy-plane.js';
import { answering, fileOf, resourceOf, startBootstrap } from '#support/envoy-sources.js';
import { ADS, cluster, listener, manager, tlsSocket } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { until } from '#support/wire.js';

const authority = await Authority.create('services');
const [server, client] = [
  await authority.issue({ names: ['xds.test'] }),
  await authority.issue({}),
];
const MUTUAL = { ...asOptions(server), ca: authority.pem, requestCert: true };
const SAYING = resourceOf(
  'listeners',
  listener('in', 0, manager({ route_config: answering('hi') })),
);

const byCluster = { api_type: 'GRPC', grpc_services: [{ envoy_grpc: { cluster_name: 'xds' } }] };
const byGoogle = (google_grpc) => ({
  api_type: 'GRPC',
  grpc_services: [{ google_grpc: { stat_prefix: 'xds', ...google_grpc } }],
});

async function startServices(t, resources, tls) {
  const services = new DiscoveryServices(resources, tls);
  await listen(t, services.grpc);
  return { services, port: services.grpc.address().port };
}

async function bodyOnceServing({ engine, portOf }) {
  await until(() => engine.listeners.serving.has('in'));
  return (await send(portOf('in'))).body;
}

test('the endpoints of the ADS cluster are tried in turn', async (t) => {
  const failing = await startServices(t, []);
  failing.services.grpc.on('stream', (stream) => stream.close());
  const { port } = await startServices(t, [SAYING]);
  const sidecar = await startBootstrap(t, {
    static_resources: { clusters: [cluster('xds', [failing.port, port])] },
    dynamic_resources: { ads_config: byCluster, lds_config: ADS },
  });
  t.is(await bodyOnceServing(sidecar), 'hi');
  t.is(failing.services.calls.length, 1);
});

test("a discovery service's cluster can have its secrets in files", async (t) => {
  const { port } = await startServices(t, [SAYING], MUTUAL);
  const secretAt = (name, secret) => {
    const path = join(scratchFolder(t), 'secret.json');
    replaceFile(path, fileOf('secrets', { name, ...secret }));
    return { name, sds_config: { path_config_source: { path } } };
  };
  const common_tls_context = {
    tls_certificate_sds_secret_configs: [secretAt('own', certificateSecret(client))],
    validation_context_sds_secret_config: secretAt('trust', authoritySecret(authority.pem)),
  };
  const transport_socket = tlsSocket('Upstream', { sni: 'xds.test', common_tls_context });
  const sidecar = await startBootstrap(t, {
    static_resources: { clusters: [cluster('xds', [port], { transport_socket })] },
    dynamic_resources: { lds_config: { api_config_source: byCluster } },
  });
  t.is(await bodyOnceServing(sidecar), 'hi');
});

test('google_grpc shows its certificate and token only to a server of the right name', async (t) => {
  const { services, port } = await startServices(t, [SAYING], MUTUAL);
  const ssl_credentials = {
    root_certs: { inline_string: authority.pem },
    cert_chain: { inline_string: client.certificateChain },
    private_key: { inline_string: client.privateKey },
  };
  const startFor = (string_value) => {
    const ads_config = byGoogle({
      target_uri: `127.0.0.1:${port}`,
      channel_credentials: { ssl_credentials },
      call_credentials: [{ access_token: 'sesame' }],
      channel_args: { args: { 'grpc.ssl_target_name_override': { string_value } } },
    });
    return startBootstrap(t, { dynamic_resources: { ads_config, lds_config: ADS } });
  };
  const { messages } = await startFor('other.test');
  await until(() => messages.some((one) => /no control plane.*other\.test/s.test(one)));
  t.is(services.calls.length, 0);
  t.is(await bodyOnceServing(await startFor('xds.test')), 'hi');
  t.like(services.calls[0].headers, { authorization: 'Bearer sesame', ':authority': 'xds.test' });
});

test('a pushed config source cannot take its credentials from files', async (t) => {
  const ssl_credentials = { root_certs: { filename: join(scratchFolder(t), 'ca.pem') } };
  const target_uri = `unix:${join(scratchFolder(t), 'xds')}`;
  const api_config_source = byGoogle({ target_uri, channel_credentials: { ssl_credentials } });
  const rds = { route_config_name: 'all', config_source: { api_config_source } };
  const { push } = await startUnderAgent(t);
  const refusal = await push('listeners', [listener('in', 0, manager({ rds }))]);
  t.regex(refusal, /root_certs\.filename: can be given only by the bootstrap and its files$/);
});

test('self asks the server that has given the listener', async (t) => {
  const rds = { route_config_name: 'all', config_source: { self: {} } };
  const { services, port } = await startServices(t, [
    resourceOf('listeners', listener('in', 0, manager({ rds }))),
    resourceOf('routes', { name: 'all', ...answering('self') }),
  ]);
  const api_config_source = byGoogle({ target_uri: `127.0.0.1:${port}` });
  const sidecar = await startBootstrap(t, {
    dynamic_resources: { lds_config: { api_config_source } },
  });
  t.is(await bodyOnceServing(sidecar), 'self');
  t.regex(services.calls[1].path, /RouteDiscoveryService\/StreamRoutes$/);
});

test('each source is waited for as long as its initial_fetch_timeout says', async (t) => {
  const { port } = await startServices(t, []);
  const waiting = (initial_fetch_timeout) => {
    const config_source = { api_config_source: byCluster, initial_fetch_timeout };
    const rds = { route_config_name: initial_fetch_timeout, config_source };
    return listener(initial_fetch_timeout, 0, manager({ rds }));
  };
  const clock = new ManualClock();
  const listeners = ['2s', '40s', '0s'].map(waiting);
  const static_resources = { clusters: [cluster('xds', [port])], listeners };
  const { engine, source } = await startBootstrap(t, { static_resources }, { clock });
  const { serving } = engine.listeners;
  clock.advance(2000);
  await until(() => serving.has('2s'));
  t.is(serving.size, 1);
  clock.advance(38_000);
  await until(() => serving.has('40s'));
  t.is(source.waitingFor, 'listener[0s] waits for routes[0s]');
});

test('requests past the burst go out at the rate', async (t) => {
  const clock = new ManualClock();
  const pace = new Pace({ burst: 2, perSecond: 10 }, clock);
  const start = clock.tick();
  await pace.take();
  await pace.take();
  const third = pace.take().then(() => clock.tick() - start);
  clock.advance(99);
  await null;
  clock.advance(1);
  t.is(await third, 100);
});
