// A control plane and a sidecar go just past each other's limits, with the other a real process.
import { on, once } from 'node:events';
import http2 from 'node:http2';
import grpc from '@grpc/grpc-js';
import test from 'ava';
import protobuf from 'protobufjs/minimal.js';
import { adsService } from '#sidecar/model/ads.js';
import { typeUrl } from '#sidecar/model/resource.js';
import { bindServer } from '#sidecar/model/rpc.js';
import { encodeMessage, serviceDefinition } from '#sidecar/model/wire.js';
import { startCapped, startCappedSidecar, times } from '#support/capped.js';
import { scratchFolder } from '#support/files.js';

const ENVOY_CLUSTER = 'type.googleapis.com/envoy.config.cluster.v3.Cluster';

/** A sidecar whose control plane is the test. `push` resolves to the text of the NACK, or ''. */
async function startPushed(t, type, args, heapMib) {
  const server = new grpc.Server();
  const call = new Promise((resolve) => server.addService(adsService, { delta: resolve }));
  t.teardown(() => server.forceShutdown());
  const address = await bindServer(server, '127.0.0.1:0');
  const sidecar = await startCappedSidecar(t, null, ['--control', address, ...args], heapMib);
  const stream = await call;
  const requests = on(stream, 'data');
  let nonces = 0;
  const send = (values, removedResources = []) => {
    const resources = values.map(([name, value]) => ({
      name,
      version: '1',
      resource: { type_url: type, value },
    }));
    stream.write({ typeUrl: type, nonce: String(++nonces), resources, removedResources });
  };
  const push = async (...parts) => {
    send(...parts);
    for (;;) {
      const [{ responseNonce, errorDetail }] = (await requests.next()).value;
      if (responseNonce === String(nonces)) return errorDetail?.message ?? '';
    }
  };
  return { ...sidecar, send, push };
}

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
  const { send, printed, admin } = await startPushed(t, typeUrl('cluster'), []);
  send([['large', Buffer.alloc(128 * 2 ** 20)]]);
  await printed(/larger than max .*134217728/);
  t.is((await admin('/live')).status, 200);
});

async function startCappedStub(t, heapMib) {
  const args = ['control', '--config', scratchFolder(t), '--listen', '127.0.0.1:0'];
  const [, address] = await startCapped(t, args, heapMib).printed(/(127\.0\.0\.1:\d+)/);
  const connect = (service) => {
    const Client = grpc.makeGenericClientConstructor(service, '');
    const options = { 'grpc.enable_http_proxy': 0 };
    const client = new Client(address, grpc.credentials.createInsecure(), options);
    t.teardown(() => client.close());
    return client;
  };
  return { address, connect };
}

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
