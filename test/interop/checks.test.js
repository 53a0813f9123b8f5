import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs';
import { startProxy } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { freePort } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

/** Resolves once a check of this port has the status. */
async function checkUntil(t, port, probe, status) {
  const check = { ...probe, interval: 100, timeout: 5000, rise: 1, fall: 1 };
  const { engine } = await startProxy(t, [`127.0.0.1:${port}`], { cluster: { check } });
  const server = engine.clusters.running.get('app').servers.get('s0');
  await until(() => server.health.check.status === status);
  return server;
}

test('Redis passes the preset and a script, and fails once it wants a password', async (t) => {
  const port = await freePort();
  startProgram(t, [
    'redis-server',
    '--bind',
    '127.0.0.1',
    '--port',
    String(port),
    '--save',
    '',
    '--dir',
    scratchFolder(t),
  ]);
  const server = await checkUntil(t, port, { redis: {} }, 'L7OK');
  const rules = [
    'send "INFO replication\\r\\n"',
    'expect string role:master',
    'send "CONFIG SET requirepass word\\r\\n"',
    'expect string +OK',
  ];
  await checkUntil(t, port, { tcp: { rules } }, 'L7OK');
  await until(() => !server.up);
  t.regex(server.health.check.description, /^-NOAUTH/);
});

test('nginx is checked over HTTP/1 and HTTP/2', async (t) => {
  const [folder, h1, h2] = [scratchFolder(t), await freePort(), await freePort()];
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http { access_log off; server {
      listen 127.0.0.1:${h1}; listen 127.0.0.1:${h2} http2;
      location /up { return 200 "fine $server_protocol"; }
      location / { return 503; }
    } }`,
  );
  startProgram(t, ['nginx', '-p', folder, '-c', 'nginx.conf']);
  await checkUntil(t, h1, { http: { path: '/up', bodyContains: 'fine HTTP/1.1' } }, 'L7OK');
  const rules = ['connect proto h2', 'send meth GET uri /up hdr host a', 'expect string HTTP/2'];
  await checkUntil(t, h2, { http: { rules } }, 'L7OK');
  const server = await checkUntil(t, h1, { http: {} }, 'L7STS');
  t.like(server, { up: false, health: { check: { code: 503 } } });
});

test('a gRPC health server is asked about a service', async (t) => {
  const { root } = protobuf.parse(`syntax = "proto3";
    message Question { string service = 1; } message Answer { int32 status = 1; }`);
  const Check = {
    path: '/grpc.health.v1.Health/Check',
    requestDeserialize: (bytes) => root.lookupType('Question').decode(bytes),
    responseSerialize: (value) => Buffer.from(root.lookupType('Answer').encode(value).finish()),
  };
  const states = { orders: 1 };
  const peer = new grpc.Server();
  const answer = ({ request: { service } }, reply) =>
    reply(service in states ? null : { code: grpc.status.NOT_FOUND }, { status: states[service] });
  peer.addService({ Check }, { Check: answer });
  const port = await promisify(peer.bindAsync.bind(peer))(
    '127.0.0.1:0',
    grpc.ServerCredentials.createInsecure(),
  );
  t.teardown(() => peer.forceShutdown());
  const server = await checkUntil(t, port, { grpc: { service: 'orders' } }, 'L7OK');
  states.orders = 2;
  await until(() => !server.up);
  t.is(server.health.check.description, 'NOT_SERVING');
  const unknown = await checkUntil(t, port, { grpc: { service: 'other' } }, 'L7STS');
  t.is(unknown.health.check.description, 'grpc-status 5');
});
