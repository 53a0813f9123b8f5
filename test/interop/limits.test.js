// The dearer limits of a real sidecar or stub: those of the control plane, and those that take a crowd.
import { generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { truncateSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs/minimal.js';
import { adsService } from '#sidecar/model/ads.js';
import { typeUrl } from '#sidecar/model/resource.js';
import { encodeMessage, serviceDefinition } from '#sidecar/model/wire.js';
import { ENVOY_CLUSTER, startCappedStub, startPushed } from '#support/capped-control.js';
import {
  ANSWER,
  crowd,
  listener,
  startCappedSidecar,
  startFront,
  tally,
  times,
} from '#support/capped.js';
import { clientOf } from '#support/cli.js';
import { address as record, service, startHeldNameserver, startNameserver } from '#support/dns.js';
import { scratchFolder } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { eventually } from '#support/peers.js';

const MIB = 2 ** 20;
const bodyOf = async (client) => (await client.rest()).split('\r\n\r\n')[1];

test('a kind holds 100,000 resources, and takes another once one has gone', async (t) => {
  const { push } = await startPushed(t, typeUrl('userList'), [], 192);
  const list = (at) => [`u${at}`, encodeMessage('UserList', { name: `u${at}` })];
  t.regex(await push(times(100_001, list)), /^user_lists\[u100000]: .* at most 100000 [^\n]*$/);
  t.is(await push([list(5)], ['u0']), '');
  t.is(await push([list(100_000)]), '');
});

for (const [resources, type] of [
  ['pillion', typeUrl('cluster')],
  ['envoy', ENVOY_CLUSTER],
]) {
  test(`only the latest 10,000 refusals are kept (${resources})`, async (t) => {
    const args = ['--resources', resources, '--log-level', 'info,xds=error'];
    const { push, admin } = await startPushed(t, type, args);
    for (let round = 0; round < 101; round++)
      await push(times(100, (at) => [`bad-${round}-${at}`, Buffer.of(0xff)]));
    const kept = new Set((await admin('/config')).body.match(/bad-\d+-\d+/g));
    t.is(kept.size, 10_000);
    t.deepEqual([kept.has('bad-0-99'), kept.has('bad-100-99')], [false, true]);
  });
}

test("Envoy's messages nest at most 100 deep", async (t) => {
  const { push } = await startPushed(t, ENVOY_CLUSTER, ['--resources', 'envoy']);
  const field = (id, bytes) =>
    protobuf.Writer.create()
      .uint32(id * 8 + 2)
      .bytes(bytes)
      .finish();
  const entry = (value) => field(1, Buffer.concat([field(1, Buffer.from('k')), field(2, value)]));
  let struct = Buffer.alloc(0);
  // A Struct and its Value are two levels, below the Cluster's metadata.
  for (let depth = 2; depth <= 100; depth += 2) struct = entry(field(5, struct));
  t.regex(await push([['deep', field(25, entry(struct))]]), /nested more than 100 deep/);
});

test('a message past 128 MiB ends the stream, and says why', async (t) => {
  const { send: push, printed, admin } = await startPushed(t, typeUrl('cluster'), []);
  push([['large', Buffer.alloc(128 * 2 ** 20)]]);
  await printed(/larger than max .*134217728/);
  t.is((await admin('/live')).status, 200);
});

test('the stub refuses too many names in a subscription, and in an Apply', async (t) => {
  const { connect } = await startCappedStub(t);
  const names = times(100_001, (at) => `c${at}`);
  const refusal = { code: grpc.status.RESOURCE_EXHAUSTED };

  const stream = connect(adsService).delta();
  stream.write({ node: { id: 'n' }, typeUrl: typeUrl('cluster'), resourceNamesSubscribe: names });
  const [ended] = await once(stream.resume(), 'error');
  t.like(ended, { ...refusal, details: 'a stream can name at most 100000 of a kind' });

  const control = connect(serviceDefinition('ControlService'));
  const apply = (clusters) => new Promise((resolve) => control.Apply({ clusters }, resolve));
  t.like(await apply(names.map((name) => ({ name }))), {
    ...refusal,
    details: 'a kind can have at most 100000 names',
  });
  t.is(await apply([{ name: 'app' }]), null);
});

test('the stub refuses a stream past 20,000', async (t) => {
  const { address } = await startCappedStub(t, 384);
  const session = http2.connect(`http://${address}`, { maxSessionMemory: 1000 });
  t.teardown(() => session.destroy());
  const headers = {
    ':method': 'POST',
    ':path': adsService.delta.path,
    'content-type': 'application/grpc',
  };
  const streams = [];
  while (streams.length <= 20_000) {
    streams.push(session.request(headers).on('error', () => {}));
    if (streams.length % 500 === 0) await new Promise((resolve) => session.ping(resolve));
  }
  const [fields] = await once(streams.at(-1), 'response');
  t.is(fields['grpc-status'], String(grpc.status.RESOURCE_EXHAUSTED));
  t.false(streams.slice(0, -1).some(({ closed }) => closed));
});

test('a snapshot past 256 MiB is set aside, and the sidecar starts', async (t) => {
  const folder = scratchFolder(t);
  writeFileSync(join(folder, 'snapshot.jsonl'), '{"format":1}\n');
  truncateSync(join(folder, 'snapshot.jsonl'), 256 * MIB + 1);
  const { printed, push } = await startPushed(t, typeUrl('cluster'), ['--state-dir', folder]);
  await printed(/is not used, and is set aside .*larger than 256 MiB/);
  t.is(await push([['app', encodeMessage('Cluster', { name: 'app' })]]), '');
});

/** A server that answers nothing until `release`, and then everything. */
async function startHolding(t, body = '', headers = {}) {
  const held = [];
  let released = false;
  const answer = (response) => response.writeHead(200, headers).end(body);
  const origin = await startOrigin(t, (request, response) => {
    held.push(response);
    if (released) answer(response);
  });
  const release = () => {
    released = true;
    held.forEach(answer);
  };
  return { ...origin, held, release };
}

test.serial('1,024 copies are under way to a mirror, and no more', async (t) => {
  const [origin, mirror] = [await startOrigin(t), await startHolding(t)];
  const cluster = (name, { address }) => ({
    name,
    servers: [{ name: 'a', address }],
    timeouts: { connect: '60s', server: '60s' },
  });
  const { port } = await startFront(
    t,
    origin,
    { routes: [{ clusters: [{ name: 'app' }], mirrors: [{ cluster: 'copy' }] }] },
    { clusters: [cluster('app', origin), cluster('copy', mirror)] },
  );
  const agent = new http.Agent({ keepAlive: true });
  t.teardown(() => agent.destroy());
  for (let at = 0; at <= 1024; at++) t.is((await send(port, { agent, path: `/${at}` })).body, 'ok');
  const copied = (path) => mirror.held.some(({ req }) => req.url === path);
  await eventually(() => mirror.held.length >= 1024);
  mirror.release();
  await eventually(async () => (await send(port, { path: '/later' })) && copied('/later'));
  t.deepEqual([copied('/1023'), copied('/1024')], [true, false]);
});

test.serial('4,096 requests wait for a key set, and the next is refused at once', async (t) => {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const signed = `${encode({ alg: 'EdDSA' })}.${encode({ sub: 'a' })}`;
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const token = `${signed}.${sign(null, Buffer.from(signed), privateKey).toString('base64url')}`;
  const keys = await startHolding(
    t,
    JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] }),
  );
  const provider = { name: 'p', remote_jwks: { url: `http://${keys.address}/`, timeout: '60s' } };
  const { port } = await startFront(
    t,
    { address: '127.0.0.1:1' },
    {
      filters: [
        { jwt: { providers: [provider] } },
        { rules: { http_request: ['return status 204'] } },
      ],
    },
  );
  const clients = await crowd(t, port, 4097, undefined, `authorization: Bearer ${token}\r\n`);
  const statuses = clients.map((client) => client.status());
  const first = await Promise.race(statuses);
  keys.release();
  t.is(first, 503);
  t.deepEqual(tally(await Promise.all(statuses)), { 204: 4096, 503: 1 });
});

test.serial('1,000 requests wait for a cache miss, and the next goes to the server', async (t) => {
  const origin = await startHolding(t, 'ok', { 'cache-control': 'max-age=600' });
  const { port } = await startFront(t, origin, {
    filters: [{ cache: { collapse_timeout: '60s' } }],
  });
  const clients = await crowd(t, port, 1002);
  await eventually(() => origin.held.length >= 2);
  origin.release();
  t.deepEqual(tally(await Promise.all(clients.map((client) => client.status()))), { 200: 1002 });
  t.is(origin.held.length, 2);
});

const patientResolver = ({ address }) => ({
  name: 'r',
  nameservers: [{ address }],
  attempt_timeout: '60s',
  interval: '1h',
  hold: { valid: '1h' },
});

test.serial(
  'do-resolve has 128 names in flight, 4,096 streams for each, and 4,096 answers',
  async (t) => {
    const dns = await startHeldNameserver(t);
    const { port } = await startFront(
      t,
      await startOrigin(t),
      { http_request: ['do-resolve(txn.ip,r,ipv4) query', `${ANSWER} "<%[var(txn.ip)]>"`] },
      { resolvers: [patientResolver(dns)] },
    );
    for (const [limit, pathOf] of [
      [128, (at) => `/?n${at}.test`],
      [4096, () => '/?same.test'],
    ]) {
      dns.hold();
      const bodies = (await crowd(t, port, limit + 1, pathOf)).map(bodyOf);
      t.is(await Promise.race(bodies), '<>');
      dns.release();
      t.deepEqual(tally(await Promise.all(bodies)), { '<127.0.0.1>': limit, '<>': 1 });
    }

    const agent = new http.Agent({ keepAlive: true, maxSockets: 32 });
    t.teardown(() => agent.destroy());
    const resolve = (at) => send(port, { agent, path: `/?kept${at}.test` });
    await resolve(0);
    await resolve(1);
    await Promise.all(times(4095, (at) => resolve(at + 2)));
    await resolve(1);
    await resolve(0);
    t.like(tally(dns.asked), { 'kept0.test': 2, 'kept1.test': 1 });
  },
);

test.serial('a name gives 4,096 addresses', async (t) => {
  const host = (at) => record(`${at % 2}.test`, `127.1.${at >> 8}.${at & 255}`);
  const dns = await startNameserver(t, [
    ...times(2, (at) => service('_a._tcp.test', `${at}.test`, 80)),
    ...times(4097, host),
  ]);
  const path = join(scratchFolder(t), 'cli');
  const servers = [
    { name: 's', address: '_a._tcp.test', dns: { resolver: 'r', family: 'ipv4', follow: 'all' } },
  ];
  const config = { resolvers: [patientResolver(dns)], clusters: [{ name: 'app', servers }] };
  await startCappedSidecar(t, config, ['--cli-socket', path]);
  const found = async () =>
    (await clientOf(path).ask('show servers state')).match(/ 127\.1\./g) ?? [];
  await eventually(async () => (await found()).length >= 4096);
  t.is((await found()).length, 4096);
});

test.serial('a pattern set stops growing at 256 MiB', async (t) => {
  const path = join(scratchFolder(t), 'cli');
  // With its key of five characters, an entry counts as 64 KiB.
  const value = 'v'.repeat(65_536 - 64 - 5);
  const http_request = [`set-map(m) %[query] ${value}`, `${ANSWER} <%[query,map(m),length]>`];
  const config = { pattern_sets: [{ name: 'm' }], listeners: [listener('in', { http_request })] };
  const port = await (
    await startCappedSidecar(t, config, ['--cli-socket', path], 384)
  ).portOf('in');
  const agent = new http.Agent({ keepAlive: true, maxSockets: 8 });
  t.teardown(() => agent.destroy());
  const add = async (at) => (await send(port, { agent, path: `/?${10_000 + at}` })).body;
  t.deepEqual(tally(await Promise.all(times(4096, add))), { [`<${value.length}>`]: 4096 });
  t.is(await add(4096), '<>');
  t.regex(await clientOf(path).ask('add map m k v'), /at most 268435456 bytes/);
});

test.serial('8 reports are made at once, of 64 MiB each', async (t) => {
  const servers = times(8000, (at) => ({
    name: `s${at}`.padEnd(120, 'x'),
    address: '127.0.0.1:1',
  }));
  const { portOf, printed } = await startCappedSidecar(t, {
    listeners: [listener('in', { http_request: ['use-service prometheus-exporter'] })],
    clusters: [{ name: 'c'.repeat(120), servers }],
  });
  const port = await portOf('in');
  t.is((await send(port)).status, 500);
  await printed(/the report is larger than 67108864 bytes; ask for a scope/);

  // They leave in one write, so that none can be over before the last has come.
  const session = http2.connect(`http://127.0.0.1:${port}`);
  t.teardown(() => session.destroy());
  await once(session, 'remoteSettings');
  const ask = async () =>
    (await once(session.request({ ':path': '/?scope=global' }).resume(), 'response'))[0][':status'];
  t.deepEqual(tally(await Promise.all(times(9, ask))), { 200: 8, 503: 1 });
});

test.serial("a worker's answer ends at 8 MiB, and says so", async (t) => {
  const path = join(scratchFolder(t), 'cli');
  const entries = times(128, (at) => ({ key: `k${at}`, value: 'v'.repeat(65_536) }));
  await startCappedSidecar(
    t,
    { pattern_sets: [{ name: 'm', entries }] },
    ['--workers', '2', '--cli-socket', path],
    384,
  );
  const reply = await clientOf(path).ask('@1 show map m');
  t.is(reply.match(/ k\d+ /g)?.length, 127);
  t.regex(reply.slice(-100), /A worker's reply ends at 8388608 bytes/);
});
