// Istio's tasks on authentication and authorization. A title begins with the name of the task's page.
import { X509Certificate, generateKeyPairSync, sign } from 'node:crypto';
import http from 'node:http';
import { Authority } from '#support/pki.js';
import { certificateOf, speakingAs } from '../rig/identity.js';
import { ON_WEB, STRICT, greeterOf, resource, statusOf, webPolicy } from '../rig/resources.js';
import { scenario } from '../rig/scenario.js';

const CLIENT_ID = 'cluster.local/ns/default/sa/client';
const ISSUER = 'issuer@example.test';
const KEYS = generateKeyPairSync('rsa', { modulusLength: 2048 });
const JWKS = JSON.stringify({
  keys: [{ ...KEYS.publicKey.export({ format: 'jwk' }), kid: 'one' }],
});

const operation = (fields) => ({ to: [{ operation: fields }] });
const source = (fields) => ({ from: [{ source: fields }] });
const jwtRule = (rule) =>
  resource('RequestAuthentication', 'web', { ...ON_WEB, jwtRules: [{ issuer: ISSUER, ...rule }] });

function bearer(claims) {
  const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const payload = { iss: ISSUER, sub: 'ann', exp: 4_000_000_000, ...claims };
  const signed = `${encode({ alg: 'RS256', kid: 'one' })}.${encode(payload)}`;
  const signature = sign('sha256', Buffer.from(signed), KEYS.privateKey).toString('base64url');
  return { headers: { authorization: `Bearer ${signed}.${signature}` } };
}

scenario('authn-policy: mutual TLS is used only towards a sidecar', async (t, { mesh, client }) => {
  await mesh.addPods(t, { name: 'web-legacy', app: 'web', proxy: 'none' });
  const identified = {};
  while (Object.keys(identified).length < 3) {
    const { json } = await client.request('http://web/');
    identified[json.pod] = 'x-forwarded-client-cert' in json.headers;
  }
  t.deepEqual(identified, { 'web-v1': true, 'web-v2': true, 'web-legacy': false });
});

scenario(
  'authn-policy: the narrowest policy wins',
  async (t, { mesh, client, outside, v1, v2 }) => {
    const plain = (pod, port) => statusOf(outside, `http://${pod.address}:${port}/`);
    const onV1 = (spec) =>
      resource('PeerAuthentication', 'v1', {
        selector: { matchLabels: { app: 'web', version: 'v1' } },
        ...spec,
      });
    await mesh.apply(t, STRICT, onV1({ portLevelMtls: { 8081: { mode: 'DISABLE' } } }));
    t.deepEqual(
      [await plain(v1, 8080), await plain(v1, 8081), await plain(v2, 8081)],
      ['closed', 200, 'closed'],
    );
    await mesh.apply(t, onV1({ mtls: { mode: 'DISABLE' } }));
    t.deepEqual([await plain(v1, 8080), await plain(v2, 8080)], [200, 'closed']);
    for (let count = 0; count < 6; count++) t.is(await statusOf(client, 'http://web/'), 200);
  },
);

scenario(
  'authn-policy: a token must be valid, and one path needs it',
  async (t, { mesh, client, outside }) => {
    await outside.serve(
      t,
      http.createServer((_, response) => response.end(JWKS)),
      8000,
    );
    await mesh.apply(
      t,
      jwtRule({ jwksUri: `http://${outside.address}:8000/keys` }),
      webPolicy('token', {
        action: 'DENY',
        rules: [
          { ...source({ notRequestPrincipals: ['*'] }), ...operation({ paths: ['/private'] }) },
        ],
      }),
    );
    t.is(await statusOf(client, 'http://web/'), 200);
    t.is(await statusOf(client, 'http://web/', { headers: { authorization: 'Bearer junk' } }), 401);
    t.like(await client.request('http://web/', bearer({ exp: 1000 })), {
      status: 401,
      body: 'Jwt is expired',
    });
    t.is(await statusOf(client, 'http://web/private'), 403);
    t.is(await statusOf(client, 'http://web/private', bearer()), 200);
  },
);

scenario(
  'mtls-migration: plain text is served until the namespace is strict',
  async (t, { mesh, client, outside, v1 }) => {
    const answers = async (from, name, port) => [
      await statusOf(from, `http://${name}:${port}/`),
      await greeterOf(from, name),
    ];
    t.deepEqual(await answers(outside, v1.address, 8080), [200, 'web-v1']);
    await mesh.apply(t, resource('PeerAuthentication', 'default', STRICT.spec));
    t.deepEqual(await answers(outside, v1.address, 8080), ['closed', 'closed']);
    t.regex((await answers(client, 'web', 80)).join(), /^200,web-v[12]$/);
  },
);

scenario(
  'claim-to-header: only a verified claim reaches the header',
  async (t, { mesh, client }) => {
    const outputClaimToHeaders = [
      { header: 'x-team', claim: 'team' },
      { header: 'x-level', claim: 'rank.level' },
    ];
    await mesh.apply(t, jwtRule({ jwks: JWKS, outputClaimToHeaders }));
    const { json } = await client.request(
      'http://web/',
      bearer({ team: 'blue', rank: { level: 3 } }),
    );
    t.like(json.headers, { 'x-team': 'blue', 'x-level': '3', authorization: undefined });
    const unverified = await client.request('http://web/', { headers: { 'x-team': 'red' } });
    t.is(unverified.json.headers['x-team'], undefined);
  },
);

scenario(
  'authz-http: nothing is allowed but what a rule names',
  async (t, { mesh, client, v1 }) => {
    await mesh.apply(t, resource('AuthorizationPolicy', 'nothing', {}));
    t.like(await client.request('http://web/'), { status: 403, body: 'RBAC: access denied' });
    const rule = { ...source({ principals: [CLIENT_ID] }), ...operation({ methods: ['GET'] }) };
    await mesh.apply(t, webPolicy('viewer', { rules: [rule] }));
    t.is(await statusOf(client, 'http://web/'), 200);
    t.is(await statusOf(client, 'http://web/', { method: 'POST' }), 403);
    t.is(await statusOf(v1, 'http://web/'), 403);
  },
);

scenario('authz-tcp: ports are allowed and denied', async (t, { mesh, client, v1 }) => {
  await v1.host.serve(t, v1.app.tcpServer(), 9002);
  // No service names port 9002.
  const served = async () => [
    (await greeterOf(client, 'web')) !== 'closed',
    (await greeterOf(client, v1.address, 9002)) !== 'closed',
  ];
  const under = async (action, fields) => {
    await mesh.apply(t, webPolicy('tcp', { action, rules: [operation(fields)] }));
    return served();
  };
  t.deepEqual(await served(), [true, true]);
  t.deepEqual(await under('ALLOW', { ports: ['9000'] }), [true, false]);
  t.deepEqual(await under('ALLOW', { ports: ['9000'], methods: ['GET'] }), [false, false]);
  t.deepEqual(await under('DENY', { ports: ['9000'], methods: ['GET'] }), [false, true]);
});

scenario('authz-jwt: a principal and a claim are required', async (t, { mesh, client }) => {
  const when = [{ key: 'request.auth.claims[groups]', values: ['staff'] }];
  await mesh.apply(
    t,
    jwtRule({ jwks: JWKS }),
    webPolicy('jwt', { rules: [{ ...source({ requestPrincipals: [`${ISSUER}/ann`] }), when }] }),
  );
  const statusWith = (options) => statusOf(client, 'http://web/', options);
  t.is(await statusWith(bearer({ groups: ['guests', 'staff'] })), 200);
  t.is(await statusWith(bearer({ groups: 'staff' })), 200);
  t.is(await statusWith(bearer({ groups: ['guests'] })), 403);
  t.is(await statusWith(bearer({ groups: ['staff'], sub: 'bob' })), 403);
  t.is(await statusWith(bearer({ groups: ['staff'], iss: 'another' })), 401);
  t.is(await statusWith({}), 403);
});

scenario('authz-deny: a denial outranks an allowance', async (t, { mesh, client }) => {
  const when = [{ key: 'request.headers[x-token]', notValues: ['admin'] }];
  await mesh.apply(
    t,
    webPolicy('deny-get', {
      action: 'DENY',
      rules: [{ ...operation({ methods: ['GET'] }), when }],
    }),
    webPolicy('allow-ip', { rules: [operation({ paths: ['/ip'] })] }),
  );
  const statusAs = (token, path) =>
    statusOf(client, `http://web${path}`, { headers: { 'x-token': token } });
  t.is(await statusAs('admin', '/ip'), 200);
  t.is(await statusAs('guest', '/ip'), 403);
  t.is(await statusAs('admin', '/other'), 403);
  t.is(await statusOf(client, 'http://web/ip'), 403);
  t.is(await statusOf(client, 'http://web/ip', { method: 'POST' }), 200);
});

scenario(
  'authz-custom: an HTTP service decides on the paths that a rule names',
  async (t, { mesh, client, outside }) => {
    const asked = [];
    const authorizer = http.createServer(({ url, headers }, response) => {
      asked.push(url);
      if (headers['x-pass'] === 'allow') response.writeHead(200, { 'x-user': 'ann' }).end();
      else response.writeHead(401, { 'x-reason': 'no pass' }).end('refused');
    });
    await outside.serve(t, authorizer, 8000);
    await mesh.addService(t, {
      name: 'authz',
      ports: [{ name: 'http', port: 8000 }],
      addresses: [outside.address],
    });
    await mesh.configure(
      t,
      `
    extensionProviders:
      - name: authz
        envoyExtAuthzHttp:
          service: authz.default.svc.cluster.local
          port: 8000
          includeRequestHeadersInCheck: [x-pass]
          headersToUpstreamOnAllow: [x-user]
          headersToDownstreamOnDeny: [x-reason]`,
    );
    await mesh.apply(
      t,
      webPolicy('custom', {
        action: 'CUSTOM',
        provider: { name: 'authz' },
        rules: [operation({ paths: ['/guarded'] })],
      }),
    );
    t.like(await client.request('http://web/guarded'), {
      status: 401,
      body: 'refused',
      headers: { 'x-reason': 'no pass' },
    });
    const allowed = await client.request('http://web/guarded', { headers: { 'x-pass': 'allow' } });
    t.is(allowed.json.headers['x-user'], 'ann');
    t.is(await statusOf(client, 'http://web/open'), 200);
    t.deepEqual(asked, ['/guarded', '/guarded']);
  },
);

scenario('authz-dry-run: a trial policy refuses nothing', async (t, { mesh, client }) => {
  const denial = (dryRun) =>
    webPolicy(
      'trial',
      { action: 'DENY', rules: [operation({ paths: ['/headers'] })] },
      { annotations: { 'istio.io/dry-run': dryRun } },
    );
  await mesh.apply(t, denial('true'));
  t.is(await statusOf(client, 'http://web/headers'), 200);
  await mesh.apply(t, denial('false'));
  t.is(await statusOf(client, 'http://web/headers'), 403);
});

scenario(
  'authz-td-migration: an alias keeps the old trust domain in policies',
  async (t, { mesh, client, outside, v1 }) => {
    const oldId = 'old-domain/ns/default/sa/client';
    const asOld = await speakingAs(mesh.authority, oldId);
    const statuses = async () => [
      await statusOf(client, 'http://web/'),
      await statusOf(outside, `https://${v1.address}:8080/`, asOld),
    ];
    await mesh.apply(t, webPolicy('old', { rules: [source({ principals: [oldId] })] }));
    t.deepEqual(await statuses(), [403, 'closed']);
    await mesh.configure(t, { trustDomainAliases: ['old-domain'] });
    t.deepEqual(await statuses(), [200, 200]);
  },
);

scenario(
  'plugin-ca-cert: only the root given to istiod is served and trusted',
  async (t, { mesh, outside, v1 }) => {
    const member = await speakingAs(mesh.authority, CLIENT_ID);
    const served = await certificateOf(mesh, v1);
    t.is(served.subjectAltName, 'URI:spiffe://cluster.local/ns/default/sa/web');
    t.true(served.verify(new X509Certificate(mesh.authority.pem).publicKey));
    const stranger = await speakingAs(await Authority.create('another'), CLIENT_ID);
    t.is(await statusOf(outside, `https://${v1.address}:8080/`, member), 200);
    t.is(await statusOf(outside, `https://${v1.address}:8080/`, stranger), 'closed');
  },
);

scenario(
  'workload-min-tls-version: TLS 1.2 can be refused',
  async (t, { mesh, client, outside, v1 }) => {
    const upTo = async (maxVersion) =>
      statusOf(
        outside,
        `https://${v1.address}:8080/`,
        await speakingAs(mesh.authority, CLIENT_ID, { maxVersion }),
      );
    t.is(await upTo('TLSv1.2'), 200);
    await mesh.configure(t, { meshMTLS: { minProtocolVersion: 'TLSV1_3' } });
    t.deepEqual([await upTo('TLSv1.2'), await upTo('TLSv1.3')], ['closed', 200]);
    t.is(await statusOf(client, 'http://web/'), 200);
  },
);
