// Limits that take too long to reach for CI. `npm run test:limits` tries them.
import { join } from 'node:path';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs/minimal.js';
import { typeUrl } from '#sidecar/model/resource.js';
import { encodeMessage, serviceDefinition } from '#sidecar/model/wire.js';
import { ENVOY_CLUSTER, startCappedStub, startPushed } from '#support/capped-control.js';
import { listener, startCappedSidecar, tally, times } from '#support/capped.js';
import { clientOf } from '#support/cli.js';
import { startHeldNameserver } from '#support/dns.js';
import { scratchFolder } from '#support/files.js';
import {
  BareClient,
  CONTROL,
  PEER_CONTROL,
  quicBind,
  requestHead,
  SETTINGS,
  SITE,
} from '#support/h3.js';
import { eventually } from '#support/peers.js';

const TIME_CAP = 300_000;

test.serial('a source has 1,000,000 servers', async (t) => {
  const { push, admin } = await startPushed(t, typeUrl('server'), [], 2048);
  t.timeout(TIME_CAP);
  const server = (at) => {
    const name = `c${at % 1000}/s${at}`;
    return [name, encodeMessage('Server', { name, address: '127.0.0.1:1' })];
  };
  for (let first = 0; first < 1_000_000; first += 50_000)
    t.is(await push(times(50_000, (at) => server(first + at))), '');
  t.regex(await push([server(1_000_000)]), /s1000000]: .*at most 1000000 /);
  t.is((await admin('/live')).status, 200);
});

test.serial("a kind of Envoy's has 100,000 resources", async (t) => {
  const { push, admin } = await startPushed(t, ENVOY_CLUSTER, ['--resources', 'envoy'], 1024);
  t.timeout(TIME_CAP);
  const cluster = (at) => [`c${at}`, protobuf.Writer.create().uint32(10).string(`c${at}`).finish()];
  t.is(await push(times(100_000, cluster)), '');
  t.regex(await push([cluster(100_000)]), /c100000.*at most 100000 /);
  t.is((await admin('/live')).status, 200);
});

test.serial('a name in the stub has 10,000 selectors', async (t) => {
  const control = (await startCappedStub(t)).connect(serviceDefinition('ControlService'));
  t.timeout(TIME_CAP);
  const apply = (at) => {
    const request = { selector: { nodeIds: [`n${at}`] }, clusters: [{ name: 'app' }] };
    return new Promise((resolve) => control.Apply(request, resolve));
  };
  for (let first = 0; first < 10_000; first += 100)
    t.deepEqual(tally(await Promise.all(times(100, (at) => apply(first + at)))), { null: 100 });
  t.like(await apply(10_000), {
    code: grpc.status.RESOURCE_EXHAUSTED,
    details: 'cluster "app" can have at most 10000 selectors',
  });
  t.is(await apply(0), null);
});

test.serial('an HTTP/3 connection is drained at its 100,000th request', async (t) => {
  const front = listener('in', { binds: [quicBind()], http_request: ['return status 204'] });
  const { output } = await startCappedSidecar(t, { secrets: [SITE], listeners: [front] });
  t.timeout(TIME_CAP);
  const client = await BareClient.connect(
    t,
    Number(/in is listening on \S+:(\d+)/.exec(output())[1]),
  );
  client.write(CONTROL, [SETTINGS]);
  const head = requestHead();
  let sent = 0;
  const ask = async () => {
    const id = 4 * sent++;
    client.write(id, [head], true);
    const { heads } = await client.response(id);
    client.streams.delete(id);
    return heads.length;
  };
  while (sent < 99_999) t.deepEqual(tally(await Promise.all(times(9, ask))), { 1: 9 });
  const { frames } = client.stream(PEER_CONTROL);
  t.is(frames.length, 1, 'only its SETTINGS');
  t.is(await ask(), 1);
  const H3_NO_ERROR = 0x100;
  t.is(await client.closing(), H3_NO_ERROR);
  t.is(frames.length, 3, 'a GOAWAY that warns, and the last');
});

test.serial('a resolver has 256 questions in flight, and 16,384 waiting', async (t) => {
  const dns = await startHeldNameserver(t);
  dns.hold();
  const path = join(scratchFolder(t), 'cli');
  const servers = times(256 + 16_384 + 1, (at) => ({
    name: `s${at}`,
    address: `s${at}.test:80`,
    dns: { resolver: 'r', family: 'ipv4' },
  }));
  const resolver = {
    name: 'r',
    nameservers: [{ address: dns.address }],
    attempt_timeout: '10m',
    interval: '1h',
  };
  const config = { resolvers: [resolver], clusters: [{ name: 'app', servers }] };
  const { printed } = await startCappedSidecar(t, config, ['--cli-socket', path], 384);
  t.timeout(TIME_CAP);
  const counters = () => clientOf(path).ask('show resolvers');
  await printed(/s16640.test cannot be looked up/);
  await eventually(() => dns.asked.length >= 256);
  t.regex(await counters(), /sent: +256\n/);
  dns.release();
  await eventually(() => dns.asked.length >= 16_640);
  t.regex(await counters(), /sent: +16640\n/);
});
