// AuthorizationPolicy and RequestAuthentication.
import http from 'node:http';
import { callUnary } from '#support/grpc.js';
import { ALLOWED, DENIED, startJudge } from '#support/judge.js';
import { issuerOf } from '#support/tokens.js';
import { Peer, until } from '#support/wire.js';
import { pillionScenario, scenario } from '../rig/scenario.js';

const selector = { matchLabels: { app: 'web' } };
const CLIENT_ID = 'cluster.local/ns/default/sa/client';

function policy(name, spec, annotations) {
  return {
    kind: 'AuthorizationPolicy',
    metadata: { name, annotations },
    spec: { selector, ...spec },
  };
}

function authentication(...jwtRules) {
  return { kind: 'RequestAuthentication', metadata: { name: 'web' }, spec: { selector, jwtRules } };
}

const to = (operation) => ({ to: [{ operation }] });
const from = (source) => ({ from: [{ source }] });
const atPath = (path, more) => ({ ...to({ paths: [path] }), ...more });
const when = (key, more) => ({ when: [{ key, ...more }] });
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

async function statusOf(client, path, options) {
  return (await client.request(`http://web${path}`, options)).status;
}

/** Envoy keeps to the old policies on the connections that it is draining, so none may be reused. */
const FRESH_CONNECTIONS = {
  kind: 'DestinationRule',
  metadata: { name: 'web' },
  spec: {
    host: 'web',
    trafficPolicy: { connectionPool: { http: { maxRequestsPerConnection: 1 } } },
  },
};

/** The client speaks first, as Envoy judges a session only then. */
async function isEchoed(t, client) {
  const socket = await client.connect('web', 9000);
  t.teardown(() => socket.destroy());
  let received = '';
  return new Promise((resolve) => {
    socket.on('data', (bytes) => (received += bytes).includes('ping') && resolve(true));
    socket.on('error', () => {}).on('close', () => resolve(false));
    socket.write('ping\n');
  });
}

scenario('authorization: each kind of condition, and its negation', async (t, { mesh, client }) => {
  const sources = {
    principals: [CLIENT_ID, '*/sa/other'],
    namespaces: ['def*', 'other'],
    serviceAccounts: ['default/client', 'default/other'],
    trustDomains: ['cluster.local', 'other.*'],
    ipBlocks: [client.address, '192.0.2.0/24'],
    remoteIpBlocks: [client.address, '192.0.2.0/24'],
  };
  const keys = {
    'request.headers[X-Team]': ['bl*', 'red'],
    'source.ip': [client.address, '192.0.2.1'],
    'remote.ip': [client.address, '192.0.2.1'],
    'source.namespace': ['default', 'other'],
    'source.principal': ['*', 'other/*'],
    'destination.ip': ['10.0.0.0/8', '192.0.2.1'],
    'destination.port': ['8080', '1'],
    'connection.sni': ['*web.default.svc.cluster.local', 'other'],
  };
  const operations = { hosts: ['WEB*', 'other'], methods: ['GET', 'P*'], ports: ['8080', '1'] };
  const negated = (field) => `not${field[0].toUpperCase()}${field.slice(1)}`;
  const cases = [];
  const add = ([own, other], positive, negative) =>
    cases.push(
      [positive(own), 200],
      [positive(other), 403],
      [negative(own), 403],
      [negative(other), 200],
    );
  for (const [field, values] of Object.entries(sources))
    add(
      values,
      (value) => from({ [field]: [value] }),
      (value) => from({ [negated(field)]: [value] }),
    );
  for (const [key, values] of Object.entries(keys))
    add(
      values,
      (value) => when(key, { values: [value] }),
      (value) => when(key, { notValues: [value] }),
    );
  for (const [field, values] of Object.entries(operations))
    add(
      values,
      (value) => to({ [field]: [value] }),
      (value) => to({ [negated(field)]: [value] }),
    );
  const rules = cases.map(([rule], index) => ({
    ...rule,
    ...to({ ...rule.to?.[0].operation, paths: [`/${index}/{*}/x/{**}`] }),
  }));
  await mesh.apply(t, FRESH_CONNECTIONS, policy('allow', { rules }));
  for (const [index, [rule, status]] of cases.entries()) {
    const got = await statusOf(client, `/${index}/a/x/b/c`, { headers: { 'x-team': 'blue' } });
    t.is(got, status, JSON.stringify(rule));
  }
  t.like(await client.request('http://web/0/a/b/x/c'), {
    status: 403,
    body: 'RBAC: access denied',
  });
});

scenario('authorization: DENY wins, for HTTP, gRPC and TCP', async (t, { mesh, client }) => {
  t.true(await isEchoed(t, client));
  const rules = [to({ paths: ['/secret'], ports: ['8080'] }), to({ ports: ['8090', '9000'] })];
  await mesh.apply(
    t,
    FRESH_CONNECTIONS,
    policy('all', { rules: [{}] }),
    policy('deny', { action: 'DENY', rules }),
  );
  t.is(await statusOf(client, '/x/../secret'), 403);
  t.is(await statusOf(client, '/'), 200);
  const call = callUnary(await client.grpc(t, 'web'), 'hello');
  t.like(await t.throwsAsync(call), { code: 7, details: 'RBAC: access denied' });
  t.false(await isEchoed(t, client));
});

scenario('authorization: a policy with no rule allows nothing', async (t, { mesh, client }) => {
  await mesh.apply(t, FRESH_CONNECTIONS, policy('nothing', {}));
  t.is(await statusOf(client, '/'), 403);
  t.false(await isEchoed(t, client));
});

scenario(
  'authorization: an alias of the trust domain names the client',
  async (t, { mesh, client }) => {
    await mesh.apply(
      t,
      FRESH_CONNECTIONS,
      policy('old', { rules: [from({ principals: ['old/ns/default/sa/client'] })] }),
    );
    t.is(await statusOf(client, '/'), 403);
    await mesh.configure(t, { trustDomainAliases: ['old'] });
    t.is(await statusOf(client, '/'), 200);
  },
);

pillionScenario(
  'authorization: a new DENY ends an open TCP session',
  async (t, { mesh, client }) => {
    const peer = new Peer(await client.connect('web', 9000));
    await peer.through('\n');
    const closed = new Promise((resolve) => peer.socket.on('close', resolve));
    await mesh.apply(
      t,
      FRESH_CONNECTIONS,
      policy('deny', { action: 'DENY', rules: [from({ principals: [CLIENT_ID] })] }),
    );
    await t.notThrowsAsync(closed);
  },
);

scenario('authorization: a dry run is counted and logged', async (t, { mesh, client, v1, v2 }) => {
  const rules = [atPath('/headers')];
  await mesh.apply(
    t,
    FRESH_CONNECTIONS,
    policy('trial', { action: 'DENY', rules }, { 'istio.io/dry-run': 'true' }),
    policy('audit', { action: 'AUDIT', rules }),
  );
  const pods = [v1, v2];
  const setLevel = (level) =>
    Promise.all(pods.map((pod) => pod.admin(`/logging?rbac=${level}`, { method: 'POST' })));
  await setLevel('debug');
  t.teardown(() => setLevel('warning'));
  const { status, json } = await client.request('http://web/headers');
  t.is(status, 200);
  const pod = pods.find(({ name }) => name === json.pod);
  const line = 'shadow denied, matched policy ns[default]-policy[trial]-rule[0]';
  await until(() => pod.agent.output().includes(line));
  const { body } = await pod.admin('/stats/prometheus');
  const counted = body.split('\n').filter((one) => /^envoy_http_rbac\{.* 1$/.test(one));
  const labels = ['action="deny"', 'result="denied"', 'prefix="inbound_0.0.0.0_8080"'];
  t.is(counted.filter((one) => labels.every((label) => one.includes(label))).length, 1);
});

scenario('authorization: CUSTOM asks a service over HTTP', async (t, { mesh, client, outside }) => {
  const asked = [];
  const judge = http.createServer(async (request, response) => {
    const { url, headers } = request;
    asked.push({ url, headers, size: Buffer.concat(await request.toArray()).length });
    const status = { good: 200, broken: 500 }[headers['x-key']] ?? 401;
    const own = { 'x-user': 'ann', 'x-hint': 'log in', 'x-seen': 'yes', 'x-private': 'no' };
    response.writeHead(status, own).end('verdict');
  });
  await outside.serve(t, judge, 8000);
  const ports = [{ name: 'http', port: 8000, targetPort: 8000 }];
  await mesh.addService(t, { name: 'judge', ports, addresses: [outside.address] });
  const envoyExtAuthzHttp = {
    service: 'judge.default.svc.cluster.local',
    port: 8000,
    timeout: '10s',
    pathPrefix: '/check',
    statusOnError: '503',
    includeRequestHeadersInCheck: ['x-k*'],
    includeAdditionalHeadersInCheck: { 'x-back': 'https://%REQ(:authority)%%REQ(:path)%' },
    includeRequestBodyInCheck: { maxRequestBytes: 200_000, allowPartialMessage: true },
    headersToUpstreamOnAllow: ['x-user'],
    headersToDownstreamOnDeny: ['x-hint'],
    headersToDownstreamOnAllow: ['x-seen'],
  };
  await mesh.configure(t, { extensionProviders: [{ name: 'judge', envoyExtAuthzHttp }] });
  const rules = [atPath('/guarded')];
  await mesh.apply(
    t,
    FRESH_CONNECTIONS,
    policy('ask', { action: 'CUSTOM', provider: { name: 'judge' }, rules }),
  );
  t.is(await statusOf(client, '/open'), 200);
  t.deepEqual(asked, []);
  t.like(await client.request('http://web/guarded?a'), {
    status: 401,
    body: 'verdict',
    headers: { 'x-hint': 'log in', 'x-private': undefined },
  });
  t.like(asked[0], { url: '/check/guarded?a', headers: { 'x-back': 'https://web/guarded?a' } });
  const headers = { 'x-key': 'good', 'x-user': 'root', 'x-other': '1' };
  const body = 'x'.repeat(150_000);
  t.like(await client.request('http://web/guarded', { method: 'POST', headers, body }), {
    json: { headers: { 'x-user': 'ann', 'x-private': undefined } },
    headers: { 'x-seen': 'yes' },
  });
  t.like(asked[1], { size: body.length, headers: { 'x-key': 'good', 'x-other': undefined } });
  t.is(await statusOf(client, '/guarded', { headers: { 'x-key': 'broken' } }), 503);
});

scenario(
  'authorization: CUSTOM asks over gRPC, also for TCP',
  async (t, { mesh, client, outside }) => {
    let verdict = ALLOWED;
    const { port, checks } = await startJudge(t, () => verdict);
    await outside.expose(t, port, 8000);
    const ports = [{ name: 'grpc', port: 8000, targetPort: 8000 }];
    await mesh.addService(t, { name: 'judge', ports, addresses: [outside.address] });
    const envoyExtAuthzGrpc = { service: 'judge.default.svc.cluster.local', port: 8000 };
    await mesh.configure(t, { extensionProviders: [{ name: 'judge', envoyExtAuthzGrpc }] });
    const rules = [to({ paths: ['/guarded'], ports: ['8080'] }), to({ ports: ['9000'] })];
    await mesh.apply(
      t,
      FRESH_CONNECTIONS,
      policy('ask', { action: 'CUSTOM', provider: { name: 'judge' }, rules }),
    );
    t.deepEqual([await statusOf(client, '/guarded'), await isEchoed(t, client)], [200, true]);
    const source = { principal: `spiffe://${CLIENT_ID}` };
    t.like(checks[0], { source, request: { http: { path: '/guarded', host: 'web' } } });
    t.like(checks[1], { source, destination: { address: { socketAddress: { portValue: 9000 } } } });
    verdict = DENIED;
    t.deepEqual([await statusOf(client, '/guarded'), await isEchoed(t, client)], [403, false]);
    t.is(await statusOf(client, '/open'), 200);
    t.is(checks.length, 4);
  },
);

scenario('authorization: CUSTOM with an unknown provider denies', async (t, { mesh, client }) => {
  const rules = [atPath('/guarded')];
  await mesh.apply(
    t,
    FRESH_CONNECTIONS,
    policy('ask', { action: 'CUSTOM', provider: { name: 'lost' }, rules }),
  );
  t.deepEqual([await statusOf(client, '/open'), await statusOf(client, '/guarded')], [200, 403]);
});

scenario('tokens: claims decide, and reach the application', async (t, { mesh, client }) => {
  const [first, second] = [issuerOf('https://first.test'), issuerOf('second')];
  await mesh.apply(
    t,
    FRESH_CONNECTIONS,
    authentication(
      {
        issuer: 'https://first.test',
        jwks: first.jwks,
        spaceDelimitedClaims: ['roles'],
        outputClaimToHeaders: [{ header: 'x-team', claim: 'org.team' }],
      },
      { issuer: 'second', jwks: second.jwks, fromCookies: ['session'], fromParams: ['token'] },
    ),
    policy('claims', {
      rules: [
        atPath('/open'),
        atPath('/ann', from({ requestPrincipals: ['https://first.test/ann'] })),
        atPath('/anyone', from({ requestPrincipals: ['*'] })),
        atPath('/nobody', from({ notRequestPrincipals: ['*'] })),
        atPath('/team', when('request.auth.claims[org][team]', { values: ['bl*'] })),
        atPath('/write', when('request.auth.claims[scope]', { values: ['write'] })),
        atPath('/staff', when('request.auth.claims[roles]', { notValues: ['guest'] })),
        atPath('/shop', when('request.auth.audiences', { values: ['shop'] })),
        atPath('/app', when('request.auth.presenter', { values: ['app'] })),
      ],
    }),
  );
  const paths = ['open', 'ann', 'anyone', 'nobody', 'team', 'write', 'staff', 'shop', 'app'];
  const reached = async (options, query = '') => {
    const statuses = await Promise.all(
      paths.map((path) => statusOf(client, `/${path}${query}`, options)),
    );
    return paths.filter((_, index) => statuses[index] === 200).join(' ');
  };
  const ann = first.token({ org: { team: 'blue' }, scope: 'read write', roles: 'cook guest' });
  const other = second.token({ aud: ['bank', 'shop'], azp: 'app' });
  t.is(await reached(), 'open nobody staff');
  t.is(await reached(bearer(ann)), 'open ann anyone team write');
  t.is(await reached({ headers: { cookie: `session=${other}` } }), 'open anyone staff shop app');
  t.is(await reached({}, `?token=${other}`), 'open anyone staff shop app');
  t.like((await client.request('http://web/open', bearer(ann))).json.headers, {
    'x-team': 'blue',
    authorization: undefined,
  });
  t.like(await client.request('http://web/open', bearer(first.token({ exp: 1 }))), {
    status: 401,
    body: 'Jwt is expired',
  });
  t.is(await statusOf(client, '/open', bearer(other)), 401);
});

scenario(
  'tokens: keys that istiod cannot fetch refuse only tokens',
  async (t, { mesh, client, outside }) => {
    const jwksUri = `http://${outside.address}:1/keys`;
    await mesh.apply(t, FRESH_CONNECTIONS, authentication({ issuer: 'first', jwksUri }));
    t.is(await statusOf(client, '/'), 200);
    t.is(await statusOf(client, '/', bearer(issuerOf('first').token())), 401);
  },
);

scenario(
  'authorization: a pod that calls itself is served, and judged',
  async (t, { mesh, v1, v2 }) => {
    mesh.setReady(v2, false);
    t.teardown(() => mesh.setReady(v2, true));
    await mesh.apply(t, FRESH_CONNECTIONS, policy('open', { rules: [atPath('/open')] }));
    for (let count = 0; count < 3; count++) t.is(await statusOf(v1, '/open'), 200);
    t.is(await statusOf(v1, '/shut'), 403);
  },
);
