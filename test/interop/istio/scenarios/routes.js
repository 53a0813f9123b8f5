// The parts of a VirtualService that the manual's tasks leave out, and the fields that the sidecars add.
import { pillionScenario, scenario } from '../rig/scenario.js';

const SUBSETS = `
  kind: DestinationRule
  metadata: { name: web }
  spec:
    host: web
    subsets: [{ name: v1, labels: { version: v1 } }, { name: none, labels: { version: none } }]`;
const TO_V1 = [{ destination: { host: 'web', subset: 'v1' } }];

const under = (prefix, fields) => ({ match: [{ uri: { prefix } }], ...fields });
const virtualService = (http) => ({
  kind: 'VirtualService',
  metadata: { name: 'web' },
  spec: { hosts: ['web'], http },
});

scenario(
  'routes: both applications see the fields that Envoy gives them',
  async (t, { client }) => {
    const headers = { 'x-envoy-upstream-rq-timeout-ms': '90000', 'x-envoy-retry-on': '5xx' };
    const response = await client.request('http://web/?status=500', { headers });
    const names = (fields) => Object.keys(fields).filter((name) => /^x-envoy-(?!peer)/.test(name));
    t.deepEqual(names(response.json.headers), ['x-envoy-attempt-count']);
    t.is(response.json.headers['x-envoy-attempt-count'], '1');
    t.deepEqual(names(response.headers), ['x-envoy-upstream-service-time']);
    t.is(response.headers.server, 'envoy');
  },
);

scenario('routes: a caller outside the mesh is told the operation', async (t, { outside, v1 }) => {
  const { headers } = await outside.request(`http://${v1.host.address}:8080/`);
  t.is(headers.server, 'istio-envoy');
  t.is(headers['x-envoy-decorator-operation'], 'web.default.svc.cluster.local:80/*');
});

scenario('routes: matches, rewrites and answers', async (t, { mesh, client, v1 }) => {
  const match = {
    uri: { prefix: '/Match' },
    ignoreUriCase: true,
    method: { exact: 'GET' },
    scheme: { exact: 'http' },
    queryParams: { q: { regex: '\\d+' } },
    withoutHeaders: { 'x-not': { exact: '1' } },
  };
  const corsPolicy = { allowOrigins: [{ exact: '*' }], allowCredentials: true };
  const routes = [
    { match: [match], directResponse: { status: 200, body: { string: 'matched' } } },
    under('/old', {
      rewrite: {
        authority: 'other',
        uriRegexRewrite: { match: '^/old/(.*)', rewrite: '/new/\\1' },
      },
      headers: { response: { add: { 'x-server': '%UPSTREAM_HOST%' } } },
      corsPolicy,
      route: TO_V1,
    }),
    under('/moved', { redirect: { scheme: 'https', port: 8443, redirectCode: 308 } }),
    under('/empty', { route: [{ destination: { host: 'web', subset: 'none' } }] }),
    under('/unknown', { route: [{ destination: { host: 'web', subset: 'unknown' } }] }),
    under('/once', { retries: { attempts: 0 }, route: TO_V1 }),
    under('/thrice', { retries: { attempts: 2, retryOn: '409', backoff: '5ms' }, route: TO_V1 }),
  ];
  await mesh.apply(t, SUBSETS, virtualService(routes));
  const get = (path, headers) => client.request(`http://web${path}`, { headers });

  t.is(String((await get('/match?q=1')).body), 'matched');
  t.is((await get('/match?q=1', { 'x-not': '1' })).status, 404);
  const rewritten = await get('/old/a?b', { origin: 'https://z' });
  t.like(rewritten.json, {
    url: '/new/a?b',
    headers: { host: 'other', 'x-envoy-original-path': '/old/a?b' },
  });
  t.like(rewritten.headers, {
    'x-server': `${v1.host.address}:8080`,
    'access-control-allow-origin': 'https://z',
  });
  t.like(await get('/moved?a'), { status: 308, headers: { location: 'https://web:8443/moved?a' } });
  t.is(String((await get('/empty')).body), 'no healthy upstream');
  t.is((await get('/unknown')).status, 503);
  await get('/once?status=503');
  await get('/thrice?status=409');
  const count = (prefix) => v1.app.requests.filter(({ url }) => url.startsWith(prefix)).length;
  t.deepEqual([count('/once'), count('/thrice')], [1, 3]);
});

scenario('routes: a cookie keeps a client with its pod', async (t, { mesh, client }) => {
  await mesh.apply(
    t,
    `
    kind: DestinationRule
    metadata: { name: web }
    spec:
      host: web
      trafficPolicy:
        loadBalancer:
          consistentHash:
            httpCookie: { name: c, ttl: 0s, attributes: [{ name: SameSite, value: Lax }] }`,
  );
  const first = await client.request('http://web/');
  const [given] = first.headers['set-cookie'];
  t.regex(given, /^c="\w+"; SameSite=Lax; HttpOnly$/);
  for (let count = 0; count < 10; count++) {
    const headers = { cookie: given.split(';')[0] };
    t.is((await client.request('http://web/', { headers })).json.pod, first.json.pod);
  }
});

pillionScenario(
  'routes: the translation has origins, and no rules',
  async (t, { mesh, client }) => {
    await mesh.apply(t, SUBSETS, virtualService([{ route: TO_V1, timeout: '5s' }]));
    const config = String((await client.admin('/config')).body);
    t.true(config.includes('VirtualService default/web'));
    t.true(config.includes('DestinationRule default/web'));
    t.notRegex(config, /"(http_?request|condition|cluster_?format)"/i);
  },
);
