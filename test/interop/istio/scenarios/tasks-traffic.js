// Istio's tasks on traffic inside the mesh. A title begins with the name of the task's page.
import { EventEmitter, on, once } from 'node:events';
import { callUnary } from '#support/grpc.js';
import {
  ON_WEB,
  VERSIONS,
  eventually,
  greeterOf,
  resource,
  spread,
  statusOf,
  tally,
  toVersion,
  webRoutes,
  webTraffic,
} from '../rig/resources.js';
import { scenario } from '../rig/scenario.js';
import { createSite } from '../rig/site.js';

const JASON = { headers: { 'end-user': 'jason' } };
const FOR_JASON = [{ headers: { 'end-user': { exact: 'jason' } } }];
const at = (prefix) => [{ uri: { prefix } }];

scenario('request-routing: a header chooses the version', async (t, { mesh, client }) => {
  await mesh.apply(
    t,
    VERSIONS,
    webRoutes({ match: FOR_JASON, route: [toVersion('v2')] }, { route: [toVersion('v1')] }),
  );
  t.deepEqual(await spread(client, 6), { 'web-v1': 6 });
  t.deepEqual(await spread(client, 6, 'http://web/', JASON), { 'web-v2': 6 });
});

scenario('gateway-api: an HTTPRoute chooses the service', async (t, { mesh, client }) => {
  for (const version of ['v1', 'v2']) {
    await mesh.addService(t, { name: `web-${version}`, selector: { app: 'web', version } });
  }
  // A real API server would fill in the defaults that are spelled out here.
  await mesh.apply(
    t,
    `
    kind: HTTPRoute
    metadata: { name: web }
    spec:
      parentRefs: [{ group: '', kind: Service, name: web, port: 80 }]
      rules:
        - matches:
            - path: { type: PathPrefix, value: / }
              headers: [{ type: Exact, name: end-user, value: jason }]
          filters:
            - type: RequestHeaderModifier
              requestHeaderModifier: { add: [{ name: x-tester, value: 'yes' }] }
          backendRefs: [{ group: '', kind: Service, name: web-v2, port: 80, weight: 1 }]
        - matches: [{ path: { type: PathPrefix, value: /old } }]
          filters:
            - type: URLRewrite
              urlRewrite: { path: { type: ReplacePrefixMatch, replacePrefixMatch: /new } }
          backendRefs: [{ group: '', kind: Service, name: web-v1, port: 80, weight: 1 }]`,
  );
  // Istiod translates these by a longer way, which settling does not follow.
  await eventually(() => statusOf(client, 'http://web/older'), 404);
  t.like((await client.request('http://web/', JASON)).json, {
    pod: 'web-v2',
    headers: { 'x-tester': 'yes' },
  });
  t.like((await client.request('http://web/old/a?b')).json, { pod: 'web-v1', url: '/new/a?b' });
});

scenario('fault-injection: one user is delayed or refused', async (t, { mesh, client }) => {
  const always = { percentage: { value: 100 } };
  const route = [{ destination: { host: 'web' } }];
  await mesh.apply(
    t,
    webRoutes(
      { match: at('/slow'), route, fault: { delay: { ...always, fixedDelay: '0.3s' } } },
      { match: [{ port: 8090 }], route, fault: { abort: { ...always, grpcStatus: 'DATA_LOSS' } } },
      { match: FOR_JASON, route, fault: { abort: { ...always, httpStatus: 500 } } },
      { route },
    ),
  );
  t.like(await client.request('http://web/', JASON), { status: 500, body: 'fault filter abort' });
  t.is(await statusOf(client, 'http://web/'), 200);
  await t.throwsAsync(callUnary(await client.grpc(t, 'web'), 'hello'), { code: 15 });
  const start = performance.now();
  t.is(await statusOf(client, 'http://web/slow'), 200);
  t.true(performance.now() - start > 280);
});

scenario('traffic-shifting: weights divide the requests', async (t, { mesh, client }) => {
  await mesh.apply(t, VERSIONS, webRoutes({ route: [toVersion('v1', 80), toVersion('v2', 20)] }));
  const counts = await spread(client, 150);
  // Five standard deviations either side of 30.
  t.true(counts['web-v2'] > 5 && counts['web-v2'] < 55, JSON.stringify(counts));
  t.is(counts['web-v1'] + counts['web-v2'], 150);
  await mesh.apply(t, webRoutes({ route: [toVersion('v1', 0), toVersion('v2', 100)] }));
  t.deepEqual(await spread(client, 10), { 'web-v2': 10 });
});

scenario('tcp-traffic-shifting: weights divide the connections', async (t, { mesh, client }) => {
  const tcpRoutes = (...route) =>
    resource('VirtualService', 'web', {
      hosts: ['web'],
      tcp: [{ match: [{ port: 9000 }], route }],
    });
  const greeters = (count) => tally(count, () => greeterOf(client, 'web'));
  await mesh.apply(t, VERSIONS, tcpRoutes(toVersion('v1')));
  t.deepEqual(await greeters(6), { 'web-v1': 6 });
  await mesh.apply(t, tcpRoutes(toVersion('v1', 50), toVersion('v2', 50)));
  t.deepEqual(Object.keys(await greeters(30)).sort(), ['web-v1', 'web-v2']);
});

scenario('request-timeouts: a late answer is a 504', async (t, { mesh, client, v1 }) => {
  v1.app.handle(t, '/never', () => {});
  await mesh.apply(t, VERSIONS, webRoutes({ route: [toVersion('v1')], timeout: '0.2s' }));
  t.like(await client.request('http://web/never'), {
    status: 504,
    body: 'upstream request timeout',
  });
});

scenario('request-timeouts: a failed attempt is made again', async (t, { mesh, client, v1 }) => {
  await mesh.apply(
    t,
    VERSIONS,
    webRoutes({ route: [toVersion('v1')], retries: { attempts: 2, retryOn: '5xx' } }),
  );
  t.is(await statusOf(client, 'http://web/?status=500'), 500);
  t.is(v1.app.requests.length, 3);
});

scenario('circuit-breaking: what exceeds the pool overflows', async (t, { mesh, client, v1 }) => {
  const app = new EventEmitter();
  const arrivals = on(app, 'request');
  v1.app.handle(t, '/held', (_, response) => app.emit('request', response));
  const connectionPool = {
    tcp: { maxConnections: 1 },
    http: { http1MaxPendingRequests: 1, maxRequestsPerConnection: 1 },
  };
  await mesh.apply(t, webTraffic({ connectionPool }), webRoutes({ route: [toVersion('v1')] }));
  const first = client.request('http://web/held');
  const [held] = (await arrivals.next()).value;
  // One of these two may wait for the connection, and the other may not.
  const others = [client.request('http://web/'), client.request('http://web/')];
  t.like(await Promise.race(others), { status: 503, headers: { 'x-envoy-overloaded': 'true' } });
  held.end();
  const statuses = (await Promise.all([first, ...others])).map(({ status }) => status);
  t.deepEqual(statuses.sort(), [200, 200, 503]);
});

scenario('circuit-breaking: a failing pod is ejected', async (t, { mesh, client, v1 }) => {
  v1.app.handle(t, '/', (_, response) => response.writeHead(500).end());
  await mesh.apply(
    t,
    webTraffic({
      loadBalancer: { simple: 'ROUND_ROBIN', localityLbSetting: { enabled: false } },
      outlierDetection: {
        consecutive5xxErrors: 2,
        baseEjectionTime: '3m',
        maxEjectionPercent: 100,
      },
    }),
  );
  const failures = (await spread(client, 20))[500];
  // Envoy ejects on another thread, so one more request may slip through.
  t.true(failures >= 2 && failures < 10, `${failures} failures`);
  t.deepEqual(await spread(client, 10), { 'web-v2': 10 });
});

scenario('mirroring: a copy goes to the other version', async (t, { mesh, client, v2 }) => {
  const app = new EventEmitter();
  const copied = once(app, 'body');
  v2.app.handle(t, '/orders', async (request, response) => {
    app.emit('body', (await request.toArray()).join(''));
    response.writeHead(500).end();
  });
  const mirror = { host: 'web', subset: 'v2' };
  await mesh.apply(
    t,
    VERSIONS,
    webRoutes({ route: [toVersion('v1')], mirror, mirrorPercentage: { value: 100 } }),
  );
  const response = await client.request('http://web/orders', { method: 'POST', body: 'an order' });
  t.like(response, { status: 200, json: { pod: 'web-v1' } });
  t.deepEqual(await copied, ['an order']);
});

/** Pods with no sidecar behind the service `hello`, each named for its locality. */
async function addLocalities(t, mesh, ...localities) {
  await mesh.addService(t, { name: 'hello' });
  const describe = (locality) => ({
    name: locality.replaceAll('/', '-'),
    app: 'hello',
    proxy: 'none',
    locality,
  });
  return mesh.addPods(t, ...localities.map(describe));
}

function byLocality(localityLbSetting) {
  return resource('DestinationRule', 'hello', {
    host: 'hello',
    trafficPolicy: {
      loadBalancer: { simple: 'ROUND_ROBIN', localityLbSetting },
      outlierDetection: {
        consecutive5xxErrors: 1,
        baseEjectionTime: '3m',
        maxEjectionPercent: 100,
      },
    },
  });
}

scenario('failover: traffic leaves a zone, and then a region', async (t, { mesh, client }) => {
  const pods = await addLocalities(t, mesh, 'west/a/1', 'west/b/1', 'east/c/1', 'north/d/1');
  await mesh.apply(t, byLocality({ enabled: true, failover: [{ from: 'west', to: 'east' }] }));
  const answerer = async () => (await client.request('http://hello/')).json?.pod ?? 'a failure';
  for (const pod of pods) {
    // Envoy may take a second to act on an ejection.
    let first = await answerer();
    while (first === 'a failure') first = await answerer();
    t.is(first, pod.name);
    t.deepEqual(await spread(client, 5, 'http://hello/'), { [pod.name]: 5 });
    pod.app.handle(t, '/', (_, response) => response.writeHead(500).end());
  }
});

scenario('distribute: zones get the shares that they are given', async (t, { mesh, client }) => {
  await addLocalities(t, mesh, 'west/a/1', 'west/b/1', 'east/c/1');
  const to = { 'west/a/*': 70, 'east/c/*': 30 };
  await mesh.apply(t, byLocality({ enabled: true, distribute: [{ from: 'west/a/*', to }] }));
  const counts = await spread(client, 200, 'http://hello/');
  t.deepEqual(Object.keys(counts).sort(), ['east-c-1', 'west-a-1']);
  // Five standard deviations either side of 60.
  t.true(counts['east-c-1'] > 27 && counts['east-c-1'] < 93, JSON.stringify(counts));
});

scenario(
  'ingress-sidecar-tls-termination: a sidecar ends mutual TLS from outside',
  async (t, { mesh, client, outside, v1 }) => {
    const site = await createSite(mesh, 'web.example.test');
    const ingress = (number, protocol, tls) => ({
      port: { number, protocol, name: `port-${number}` },
      defaultEndpoint: '0.0.0.0:8080',
      tls,
    });
    const { ca: caCertificates, cert: serverCertificate, key: privateKey } = site.files;
    await mesh.apply(
      t,
      resource('PeerAuthentication', 'web', {
        ...ON_WEB,
        mtls: { mode: 'STRICT' },
        portLevelMtls: { 9443: { mode: 'DISABLE' } },
      }),
      resource('Sidecar', 'web', {
        workloadSelector: { labels: { app: 'web' } },
        ingress: [
          ingress(9443, 'HTTPS', { mode: 'MUTUAL', caCertificates, serverCertificate, privateKey }),
          ingress(8080, 'HTTP'),
        ],
      }),
    );
    const from = (tls) =>
      statusOf(outside, 'https://web.example.test:9443/', { to: v1.address, tls });
    // The agent gives the files to the proxy on a stream of its own, which istiod does not see.
    await eventually(() => from({ ca: site.ca, ...site.visitor }), 200);
    t.is(await from({ ca: site.ca }), 'closed');
    t.is(await statusOf(outside, `http://${v1.address}:8080/`), 'closed');
    t.is(await statusOf(client, 'http://web/'), 200);
  },
);
