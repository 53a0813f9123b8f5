// The health endpoint, Basic authentication and the gRPC bridge, where Envoy is no measure of them.
import { createHash } from 'node:crypto';
import http2 from 'node:http2';
import test from 'ava';
import { startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';

const HASH = createHash('sha1').update('pw').digest('base64');

test("a server's answer to a health check stands for it until the cache time is over", async (t) => {
  const statuses = [500, 200];
  const origin = await startOrigin(t, (_, response) => response.writeHead(statuses.shift()).end());
  const clock = new ManualClock();
  const filters = [{ healthEndpoint: { passThrough: true, cacheTime: 1000 } }];
  const { port } = await startProxy(t, [origin.address], { listener: { filters }, clock });
  const seen = [];
  for (const wait of [0, 999, 1]) {
    clock.advance(wait);
    seen.push((await send(port)).status);
  }
  t.deepEqual(seen, [500, 500, 200]);
});

test("a client without credentials cannot name itself in the user's header", async (t) => {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.end(`${headers['x-user']} ${headers.x_user}`),
  );
  const basicAuth = { htpasswd: `ann:{SHA}${HASH}`, userHeader: 'x-user', allowMissing: true };
  const { port } = await startProxy(t, [origin.address], {
    listener: { filters: [{ basicAuth }] },
  });
  const headers = { 'x-user': 'root', x_user: 'root' };
  t.is((await send(port, { headers })).body, 'undefined undefined');
  t.is((await send(port, { headers, auth: 'ann:pw' })).body, 'ann undefined');
});

test('a control plane cannot name a file of users, and no error quotes a line of them', async (t) => {
  const push = (basicAuth) => startProxy(t, [], { listener: { filters: [{ basicAuth }] } });
  const htpasswdFile = scratchFile(t, `ann:{SHA}${HASH}`, 'users');
  await t.throwsAsync(push({ htpasswdFile }), { message: /only the sidecar's own files/ });
  const { message } = await t.throwsAsync(push({ htpasswd: '\nann:secret' }));
  t.regex(message, /htpasswd: line 2 is not NAME:\{SHA\}HASH$/);
});

test('the gRPC bridge holds no message over 4 MiB', async (t) => {
  const server = http2.createServer(async (request, response) => {
    await request.toArray().catch(() => {});
    response
      .writeHead(200, { 'content-type': 'application/grpc' })
      .end(Buffer.alloc((4 << 20) + 1));
  });
  const origin = await listen(t, server);
  const { port } = await startProxy(t, [origin.address], {
    listener: { filters: [{ grpcBridge: { bareMessages: true } }] },
    cluster: { transport: { protocol: 'http2' } },
  });
  const headers = { 'content-type': 'application/x-protobuf' };
  const statusOf = async (body) => (await send(port, { method: 'POST', headers, body })).status;
  t.is(await statusOf('a'), 500);
  t.is(await statusOf(Buffer.alloc((4 << 20) + 1)), 413);
});
