import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { renderMetrics } from '#sidecar/admin/metrics/index.js';
import { startCli } from '#sidecar/haproxy/cli/socket.js';
import { readDefinition } from '#sidecar/tables/peers/definition.js';
import { Framer, Reader, Writer } from '#sidecar/tables/peers/wire.js';
import { clientOf } from '#support/cli.js';
import { testOnEachDriver } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { connect, eventually, startMember } from '#support/peers.js';
import { Authority } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const TABLES = [{ store: ['gpc0'] }];
const HELLO = 'HAProxyS 2.1\na\nx 1 1\n';
/** Table 1 is "t", with string keys and gpc0. */
const DEFINITION = '\x0a\x82\x07\x01\x01t\x06\x21\x04\x00';
const update = (key, value) => `\x0a\x80\x07\0\0\0\x01\x01${key}${String.fromCharCode(value)}`;
const bytesOf = (latin1) => Buffer.from(latin1, 'latin1');

/** Member "a", on a manual clock, so that it never calls "x": the test plays that one. */
async function startAlone(t, io, tables = TABLES) {
  const clock = new ManualClock();
  const a = await startMember(t, 'a', tables, { io, clock });
  await a.meet({ name: 'x', address: `unix:${join(scratchFolder(t), 'x')}` });
  const dial = (text) => {
    const peer = new Peer(net.connect(a.port, '127.0.0.1'));
    t.teardown(() => peer.socket.destroy());
    return peer.write(text);
  };
  return { a, clock, dial, x: a.group.peers.get('x') };
}

test('numbers are encoded as the protocol says, and read back', (t) => {
  const encode = (value) => {
    const out = new Writer();
    out.number(value);
    return out.bytes.subarray(0, out.length);
  };
  t.is(encode(0x1234).toString('hex'), 'f49401');
  t.deepEqual(
    [239, 240, 2287, 2288, 264_431, 264_432].map((value) => encode(value).length),
    [1, 2, 2, 3, 3, 4],
  );
  const roundTrip = (value) =>
    new Reader(encode(value)).number() === value &&
    new Reader(encode(value)).bits() === value % 2 ** 32;
  fc.assert(fc.property(fc.maxSafeNat(), roundTrip), { seed: 1 });
});

test('messages are the same at every split', (t) => {
  const out = new Writer();
  out.text(`\0\x04${DEFINITION}`);
  const start = out.beginMessage(200);
  out.text('z'.repeat(300));
  out.endPart(start);
  const bytes = out.bytes.subarray(0, out.length);
  const expected = [
    [0, 4, ''],
    [10, 130, DEFINITION.slice(3)],
    [10, 200, 'z'.repeat(300)],
  ];
  for (let at = 0; at <= bytes.length; at++) {
    const seen = [];
    const framer = new Framer((kind, type, body) => seen.push([kind, type, body.text(body.left)]));
    const first = Buffer.from(bytes.subarray(0, at));
    framer.feed(first);
    first.fill(0xff);
    framer.feed(bytes.subarray(at));
    t.deepEqual(seen, expected);
  }
});

test('a definition keeps the data types that we know', (t) => {
  const out = new Writer();
  out.text('\x01\x01t\x06\x21');
  out.number(2 ** 40 + 2 ** 30 + 2 ** 24 + 4);
  out.text('\0\x18\x02\x64\x1e\x07');
  const { stored } = readDefinition(new Reader(out.bytes, 0, out.length));
  t.deepEqual(
    stored.map(({ type, length, period }) => [type.name, length, period]),
    [
      ['gpc0', 1, 0],
      ['gpc_rate', 2, 100],
    ],
  );
});

testOnEachDriver('a bad hello gets its status, and is counted', async (t, io) => {
  const { a, dial } = await startAlone(t, io);
  for (const [hello, answer] of [
    ['GET / HTTP/1.1\r\n', '501\n'],
    ['HAProxyS 3.0\n', '502\n'],
    ['HAProxyS 2.1\nb\nx 1 1\n', '503\n'],
    ['HAProxyS 2.1\na\ny 1 1\n', '504\n'],
    ['z'.repeat(3000), ''],
  ])
    t.is(await dial(hello).rest(), answer);
  t.deepEqual(Object.fromEntries(a.group.rejections), { protocol: 3, unknown: 2 });
});

testOnEachDriver('a malformed message ends the session, and changes nothing', async (t, io) => {
  const { a, x, dial } = await startAlone(t, io);
  a.set('k', 'gpc0', 1);
  for (const [message, fault] of [
    [update('k', 9), 0],
    [`${DEFINITION}\x0a\x80\x06\0\0\0\x01\x01k`, 0],
    [`${DEFINITION}\x0a\x80\x06\0\0\0\x01\x01n`, 0],
    ['\x0a\x82\x02\x01\x09', 0],
    [`\x0a\x80${'\xff'.repeat(12)}`, 0],
    ['\xff\0', 0],
    ['\x0a\x80\xff\xff\x7f', 1],
  ])
    t.deepEqual([...bytesOf(await dial(HELLO + message).rest()).subarray(-2)], [1, fault]);
  t.is(x.failures.get('protocol'), 7);
  t.deepEqual([a.get('k', 'gpc0'), a.get('n', 'gpc0')], [1, undefined]);
});

test('unknown messages and tables are skipped, a switch is followed, and updates are acked', async (t) => {
  const { a, x, clock, dial } = await startAlone(t);
  const other = '\x0a\x82\x07\x02\x01u\x06\x21\x04\x00';
  const peer = dial(`${HELLO}\0\x33\x0a\xc8\x01z${DEFINITION}${other}${update('k', 1)}`);
  peer.write(`\x0a\x83\x01\x01${update('k', 5)}\x0a\x81\x03\x01m\x06`);
  await eventually(() => a.get('m', 'gpc0') === 6);
  t.deepEqual([a.get('k', 'gpc0'), x.counters.updatesIgnored], [5, 1]);
  clock.advance(10);
  await peer.through('\x0a\x84\x05\x01\0\0\0\x02');
});

test('a silent peer gets heartbeats, and is then dropped', async (t) => {
  const { x, clock, dial } = await startAlone(t);
  const peer = dial(HELLO);
  await peer.through('200\n');
  clock.advance(4900);
  await peer.through('\0\x04\0\x04');
  t.not(x.session, null);
  clock.advance(100);
  await peer.rest();
  t.is(x.failures.get('timeout'), 1);
});

test('the latest session of a pair is the one that stays', async (t) => {
  const { a, dial } = await startAlone(t);
  const first = dial(HELLO);
  await first.through('200\n');
  dial(HELLO + DEFINITION + update('k', 2));
  await first.rest();
  await eventually(() => a.get('k', 'gpc0') !== undefined);
  t.is(a.get('k', 'gpc0'), 2);
});

testOnEachDriver(
  'a peer that does not read is sent no more than its socket takes',
  async (t, io) => {
    const tables = [{ keyLength: 1000, size: 40_000 }];
    const { a, x, clock, dial } = await startAlone(t, io, tables);
    const table = a.engine.shared.tables.get('t');
    for (let i = 0; i < 40_000; i++) table.obtain(String(i).padEnd(1000));
    const peer = dial(`${HELLO}\0\0`);
    peer.socket.pause();
    await eventually(() => x.session !== null);
    for (let turn = 0; turn < 1000; turn++) {
      clock.advance(1);
      await new Promise(setImmediate);
    }
    t.true(x.session.socket.blocked);
    t.true(x.counters.updatesSent < 20_000);
    peer.socket.removeAllListeners('data').resume();
    while (x.counters.updatesSent < 40_000) {
      if (!x.session.socket.blocked) clock.advance(1);
      await new Promise(setImmediate);
    }
  },
);

test('clocks that disagree do not decide who wrote last', async (t) => {
  class Ahead extends ManualClock {
    get epoch() {
      return super.epoch + 3_600_000;
    }
  }
  const clocks = [new Ahead(), new ManualClock()];
  const advance = (time) => clocks.forEach((clock) => clock.advance(time));
  const [a, b] = await Promise.all(
    [...'ab'].map((name, at) => startMember(t, name, TABLES, { clock: clocks[at] })),
  );
  a.set('k', 'gpc0', 1);
  advance(60_000);
  b.set('k', 'gpc0', 2);
  await Promise.all([a.meet(b), b.meet(a)]);
  await eventually(() => {
    advance(5);
    return [a, b].every(({ group }) => group.peers.values().next().value.counters.resyncs > 0);
  });
  t.deepEqual([a.get('k', 'gpc0'), b.get('k', 'gpc0')], [2, 2]);
});

testOnEachDriver('with mTLS only members with a trusted certificate take part', async (t, io) => {
  const [mesh, elsewhere] = await Promise.all([
    Authority.create('mesh'),
    Authority.create('other'),
  ]);
  const start = async (name, authority) =>
    startMember(t, name, TABLES, {
      io,
      secrets: [
        { name: 'own', ...(await authority.issue({ names: [`spiffe://mesh/${name}`] })) },
        { name: 'trust', trustedCa: mesh.pem },
      ],
      group: {
        acceptTls: { certificates: [{ secret: 'own' }], clientAuth: { ca: 'trust' } },
        connectTls: { certificate: 'own', ca: 'trust', allowedIds: ['spiffe://mesh/*'] },
      },
    });
  const [a, b, c] = await Promise.all([start('a', mesh), start('b', mesh), start('c', elsewhere)]);
  a.set('k', 'gpc0', 1);
  c.set('k', 'gpc0', 2);
  await connect(a, b);
  await Promise.all([a.meet(b, c), c.meet(a)]);
  t.is(
    await new Peer(net.connect(a.port, '127.0.0.1')).write('HAProxyS 2.1\na\nb 1 1\n').rest(),
    '',
  );
  await eventually(
    () => a.group.rejections.get('tls') >= 2 && a.group.peers.get('c').failures.has('tls'),
  );
  t.deepEqual(
    [a, b, c].map((member) => member.get('k', 'gpc0')),
    [1, 1, 2],
  );
});

test('receive_only learns conn_cur and sends nothing, and write_to copies the tags', async (t) => {
  const store = ['gpt0', 'gpc0', 'conn_cur'];
  const a = await startMember(t, 'a', [{ store }]);
  const b = await startMember(t, 'b', [
    { store, receiveOnly: true, writeTo: 'copy' },
    { store, name: 'copy', peerGroup: undefined },
  ]);
  for (const data of store) a.set('k', data, 3);
  b.set('own', 'gpc0', 1);
  await connect(a, b);
  t.deepEqual(
    store.map((data) => b.get('k', data)),
    [3, 3, 3],
  );
  t.deepEqual(
    store.map((data) => b.get('k', data, { table: 'copy' })),
    [3, 0, 0],
  );
  t.is(a.get('own', 'gpc0'), undefined);
});

test('a bad group is refused by field, and the last good one goes on', async (t) => {
  const [a, b] = await Promise.all([...'ab'].map((name) => startMember(t, name, TABLES)));
  await connect(a, b);
  for (const [spec, message] of [
    [{ peers: [b, b].map(({ name, address }) => ({ name, address })) }, /peers\[.*given twice/],
    [{ peers: [{ name: 'b', address: 'nowhere' }] }, /address: .*not an address/],
    [{ bind: b.address }, /bind: cannot listen/],
    [{ bind: 'fd:3' }, /own file/],
  ])
    await t.throwsAsync(a.push({ peerGroups: [{ name: 'g', ...spec }] }), { message });
  a.set('k', 'gpc0', 1);
  await eventually(() => b.get('k', 'gpc0') === 1);
});

test('show peers and the metrics report a session', async (t) => {
  const [a, b] = await Promise.all([...'ab'].map((name) => startMember(t, name, TABLES)));
  b.set('k', 'gpc0', 1);
  await connect(a, b);
  const path = join(scratchFolder(t), 'cli');
  const cli = await startCli(a.engine, { address: `unix:${path}`, level: 'user' });
  t.teardown(() => cli.close());
  const { ask } = clientOf(path);
  t.regex(
    await ask('show peers g'),
    /id=b\(remote,active\) .*last_status=ESTA[^]* table=t local_id=1/,
  );
  t.regex(await ask('show peers h'), /No such peers/);
  const view = { engine: a.engine, control: null, logOutputs: [], whyNotReady: () => null };
  t.regex((await renderMetrics(view)).body, /^pillion_peer_connected{group="g",peer="b"} 1$/m);
});
