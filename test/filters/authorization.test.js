import { text } from 'node:stream/consumers';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs';
import { descriptor } from '#sidecar/model/generated/authorization.js';
import { ManualClock } from '#support/manual-clock.js';
import { startEngine } from '#support/engine.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

/** The filter stands on the cluster "app". */
async function startGuarded(t, address, spec, transport) {
  const origin = await startOrigin(t, async (request, response) =>
    response.end(JSON.stringify({ ...request.headers, body: await text(request) })),
  );
  const clock = new ManualClock();
  const proxy = await startEngine(t, { clock });
  const app = (more) => ({
    name: 'app',
    filters: [{ externalAuthorization: { cluster: 'judge', ...spec, ...more } }],
  });
  await proxy.push({
    clusters: [app(), { name: 'judge', transport, retry: { retries: 0 } }],
    servers: [
      { name: 'app/a', address: origin.address },
      { name: 'judge/a', address },
    ],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  return {
    clock,
    ask: (options) => send(proxy.portOf('in'), options),
    update: (more) => proxy.push({ clusters: [app(more)] }),
  };
}

test('over HTTP an approval adds its fields in place of forged ones, and a denial is relayed', async (t) => {
  const judge = await startOrigin(t, async (request, response) => {
    const seen = `${request.url} ${request.headers.private} ${await text(request)}`;
    if (request.headers.authorization === 'good') response.setHeader('x-user', seen).end();
    else response.writeHead(401, { 'www-authenticate': 'Basic' }).end('who?');
  });
  const { ask } = await startGuarded(t, judge.address, {
    body: { maxBytes: 5 },
    http: { pathPrefix: '/check', upstreamHeaders: [{ exact: 'x-user' }] },
  });
  const headers = { authorization: 'good', 'x-user': 'root', private: '1' };
  t.like(JSON.parse((await ask({ path: '/a', method: 'POST', headers, body: 'order' })).body), {
    'x-user': '/check/a undefined order',
    body: 'order',
  });
  t.like(await ask(), { status: 401, body: 'who?', headers: { 'www-authenticate': 'Basic' } });
  t.is((await ask({ method: 'POST', headers, body: 'too long' })).status, 413);
});

test('a service that is down or silent refuses, unless the filter fails open', async (t) => {
  const down = await startGuarded(t, `127.0.0.1:${await freePort()}`);
  t.is((await down.ask()).status, 403);
  await down.update({ failOpen: true });
  t.is((await down.ask()).status, 200);

  const judge = await startOrigin(t, () => {});
  const slow = await startGuarded(t, judge.address, { errorStatus: 503 });
  const answer = slow.ask();
  await until(() => judge.sockets.size === 1);
  slow.clock.advance(1000);
  t.is((await answer).status, 503);
});

test('over gRPC the service sees the request, and its verdict holds', async (t) => {
  const root = protobuf.Root.fromJSON(JSON.parse(descriptor));
  const [Request, Response] = ['Request', 'Response'].map((name) =>
    root.lookupType(`envoy.service.auth.v3.Check${name}`),
  );
  const server = new grpc.Server();
  const handler = ({ request: { attributes } }, done) => {
    const { path, headers } = attributes.request.http;
    if (path === '/broken') return done({ code: grpc.status.INTERNAL });
    const allowed = {
      status: { code: 0 },
      okResponse: { headers: [{ header: { key: 'x-user', value: `${headers.key} ${path}` } }] },
    };
    done(
      null,
      headers.key
        ? allowed
        : { status: { code: 7 }, deniedResponse: { status: { code: 402 }, body: 'pay' } },
    );
  };
  server.register(
    '/envoy.service.auth.v3.Authorization/Check',
    handler,
    (value) => Buffer.from(Response.encode(value).finish()),
    (bytes) => Request.decode(bytes),
    'unary',
  );
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, bound) =>
      resolve(bound),
    ),
  );
  t.teardown(() => server.forceShutdown());
  const { ask } = await startGuarded(t, `127.0.0.1:${port}`, { grpc: {} }, { protocol: 'http2' });
  t.like(JSON.parse((await ask({ path: '/a?b', headers: { key: 'k' } })).body), {
    'x-user': 'k /a?b',
  });
  t.like(await ask(), { status: 402, body: 'pay' });
  t.is((await ask({ path: '/broken', headers: { key: 'k' } })).status, 403);
});
