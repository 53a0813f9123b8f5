// The SPOE filter against scripted agents, and its frames.
import test from 'ava';
import fc from 'fast-check';
import { FrameReader, readAssignments, readHello } from '#sidecar/extensions/spoe/spop/frames.js';
import { Reader, Writer } from '#sidecar/tables/peers/wire.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';
import { connectToEach, meshOf } from '#support/workers.js';
import { ack, frame, items, startAgent } from './agent.js';

const echo = ({ messages }) => ({ 'txn.answer': messages.ask[0][1] });

async function start(t, addresses, { spoe, cluster, rules = [], ...options } = {}) {
  const clock = new ManualClock();
  const proxy = await startEngine(t, { clock, ...options });
  const messages = [{ name: 'ask', args: ['path'], event: 'frontend_http_request' }];
  const groups = [{ name: 'again', messages: ['ask'] }];
  await proxy.push({
    clusters: [{ name: 'agents', ...cluster }],
    servers: addresses.map((address, index) => ({ name: `agents/s${index}`, address })),
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        filters: [
          { spoe: { cluster: 'agents', errorVariable: 'error', messages, groups, ...spoe } },
        ],
        httpRequest: [
          ...rules,
          'return status 200 content-type a/b lf-string %[var(txn.spoe.answer)]|%[var(txn.spoe.error)]',
        ],
      },
    ],
  });
  const get = async (path = '/') => (await send(proxy.portOf('in'), { path })).body;
  return { ...proxy, clock, get };
}

testOnEachDriver('frames share a connection, and are answered in any order', async (t, io) => {
  const held = [];
  const agent = await startAgent(t, (notice) => void held.push(notice));
  const { get } = await start(t, [agent.address], { io, spoe: { maxWaitingFrames: 3 } });
  const paths = ['/a', '/b', '/c', '/d'];
  const bodies = Promise.all(paths.map(get));
  await until(() => held.length === paths.length);
  t.is(agent.sockets.size, 2);
  for (const notice of held.reverse()) notice.socket.write(ack(notice.ids, echo(notice)));
  t.deepEqual(await bodies, ['/a|', '/b|', '/c|', '/d|']);
});

test('an agent without pipelining gets one frame on each connection', async (t) => {
  const held = [];
  const agent = await startAgent(t, (notice) => void held.push(notice), { capabilities: '' });
  const { get } = await start(t, [agent.address]);
  const bodies = Promise.all(['/a', '/b', '/c'].map(get));
  await until(() => held.length === 3);
  t.is(new Set(held.map(({ socket }) => socket)).size, 3);
  for (const notice of held) notice.socket.write(ack(notice.ids, echo(notice)));
  t.deepEqual(await bodies, ['/a|', '/b|', '/c|']);
});

test('a connection is reused, and closed once idle', async (t) => {
  const agent = await startAgent(t, echo);
  const { get, clock } = await start(t, [agent.address], { spoe: { idleTimeout: 500 } });
  t.deepEqual([await get('/a'), await get('/b'), agent.hellos.length], ['/a|', '/b|', 1]);
  clock.advance(600);
  await until(() => agent.sockets.size === 0);
});

test('an agent that stalls gives a timeout, and holds up no other stream', async (t) => {
  const agent = await startAgent(t, (notice) =>
    notice.messages.ask[0][1] === '/stall' ? undefined : echo(notice),
  );
  const { get, clock } = await start(t, [agent.address], { rules: ['send-spoe-group spoe again'] });
  const stalled = get('/stall');
  await until(() => agent.seen.length === 1);
  t.is(await get('/a'), '/a|');
  clock.advance(1000);
  t.is(await stalled, '|1');
  t.is(agent.seen.length, 3, 'the failed stream sent no group');
  t.is(await get('/b'), '/b|');
  clock.advance(5000);
  await until(() => agent.sockets.size === 1);
});

for (const [what, reply, code] of [
  ['an empty frame', () => Buffer.alloc(4), 260],
  ['an oversized frame', () => Buffer.of(1, 0, 0, 0), 259],
  ['a fragment', (ids) => frame(103, [], ids, 0), 266],
  ['an abort', (ids) => frame(103, [], ids, 3), 4],
  ['an answer to no frame', () => ack([77, 77], {}), 268],
  ['a cut action', (ids) => frame(103, [1, 3, 2, 9], ids), 260],
  ['a disconnect', () => frame(102, items({ 'status-code': 42 })), 298],
]) {
  test(`${what} gives an error at once`, async (t) => {
    const agent = await startAgent(t, ({ ids, socket }) => void socket.write(reply(ids)));
    t.is(await (await start(t, [agent.address])).get(), `|${code}`);
  });
}

test('a hello of another version, or messages beyond the frame size, give errors', async (t) => {
  const old = await startAgent(t, echo, { version: '1.0' });
  t.is(await (await start(t, [old.address])).get(), '|264');
  const small = await startAgent(t, echo, { 'max-frame-size': 256 });
  const { get } = await start(t, [small.address]);
  t.deepEqual([await get(`/${'a'.repeat(300)}`), await get('/a')], ['|3', '/a|']);
});

test('a dead agent is passed over for another, and alone gives an error', async (t) => {
  const dead = `127.0.0.1:${await freePort()}`;
  const { get } = await start(t, [dead, (await startAgent(t, echo)).address]);
  t.deepEqual([await get('/a'), await get('/b')], ['/a|', '/b|']);
  const alone = await start(t, [dead]);
  t.is(await alone.get(), '|257');
  t.regex(alone.messages.join(), /agent at agents: ECONNREFUSED/);
});

test('a frame that crosses the close of an idle connection is sent again', async (t) => {
  const agent = await startAgent(t, (notice) =>
    agent.seen.length === 2 ? void notice.socket.end() : echo(notice),
  );
  const { get } = await start(t, [agent.address]);
  t.deepEqual([await get('/a'), await get('/b')], ['/a|', '/b|']);
});

test("frames wait in the queue for a server's limit", async (t) => {
  const held = [];
  const agent = await startAgent(t, (one) => (held.push(one) === 1 ? undefined : echo(one)));
  const cluster = { serverLimits: { maxStreams: 1 } };
  const { get, engine } = await start(t, [agent.address], { cluster });
  const bodies = Promise.all([get('/a'), get('/b')]);
  const agents = engine.shared.clusters.get('agents');
  await until(() => held.length === 1 && agents.queue?.length === 1);
  held[0].socket.write(ack(held[0].ids, echo(held[0])));
  t.deepEqual(await bodies, ['/a|', '/b|']);
  t.is(agents.inFlight, 0);
});

test('an agent creates only the process variables that it is allowed', async (t) => {
  const agent = await startAgent(t, () => ({ 'proc.known': 'a', 'proc.other': 'b' }));
  const { get, engine } = await start(t, [agent.address], {
    spoe: { registeredVariables: ['known'] },
  });
  await get();
  t.deepEqual([...engine.shared.processVariables], [['proc.spoe.known', 'a']]);
});

test('a bad filter is refused by its field', async (t) => {
  const refuses = (options, message) => t.throwsAsync(start(t, [], options), { message });
  await refuses({ rules: ['send-spoe-group spoe other'] }, /has no group "other"/);
  await refuses({ spoe: { groups: [{ name: 'g', messages: ['x'] }] } }, /groups.*no message "x"/);
  await refuses({ spoe: { messages: [{ name: 'ask', args: ['a=nope'] }] } }, /args\[0].*"nope"/);
});

test('faults of an SPOE file are reported with its lines', async (t) => {
  const lines = ['spoe-agent a', 'messages gone', 'timeout never 1s', 'use-backend agents'];
  const file = scratchFile(t, lines.join('\n'), 'spoe.conf');
  const config = `frontend f\nbind :0\nfilter spoe config ${file}\nbackend agents\nmode spop\n`;
  const { code, stderr } = await pillion('-c', '-f', scratchFile(t, config, 'haproxy.cfg'));
  t.not(code, 0);
  t.regex(stderr, /spoe.conf:2 +there is no spoe-message "gone"/);
  t.regex(stderr, /spoe.conf:3 +unknown or unsupported keyword "timeout never"/);
});

test('each worker asks the agent and logs it, and pooled connections delay no stop', async (t) => {
  const agent = await startAgent(t, echo);
  const spoe = {
    cluster: 'agents',
    timeout: '30s',
    log: [{ address: 'stdout' }],
    messages: [{ name: 'ask', args: ['path'], event: 'http_response' }],
  };
  const mesh = meshOf([(await startOrigin(t)).address], {
    cluster: {
      filters: [{ spoe }],
      http_response: ['set-header x-answer %[var(txn.spoe.answer)]'],
    },
  });
  mesh.clusters.push({ name: 'agents', servers: [{ name: 'a', address: agent.address }] });
  const file = scratchFile(t, JSON.stringify(mesh));
  const sidecar = await startSidecar(t, ['--workers', '2', '--config', file]);
  for (const ask of await connectToEach(t, await sidecar.portOf('in')))
    t.is((await ask('/a')).headers['x-answer'], '/a');
  await sidecar.printed(/SPOE: \[spoe] <EVENT:on-http-response> sid=\d+ st=0 \d+ 0\/1\n/);
  t.is(await sidecar.stop(), 0);
});

test('a hello and an ack are read', (t) => {
  const good = Buffer.concat([
    frame(101, items({ version: '2.0', 'max-frame-size': 300, capabilities: 'a, pipelining' })),
    ack([300, 1], { 'txn.a': -1n, 'res.b': 'text', 'req.c': null, 'sess.d': { ip: [1, 2, 3, 4] } }),
  ]);
  const read = (one) => (one.type === 103 ? readAssignments(one.payload) : readHello(one, 16_380));
  t.like(Array.from(new FrameReader(16_380).read(good), read), [
    { maxFrameSize: 300, pipelining: true },
    [{ scope: 'txn', name: 'a', value: -1 }, { value: 'text' }],
  ]);
});

test('every 64-bit number survives the wire', (t) => {
  const property = fc.property(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), (value) => {
    const writer = new Writer();
    writer.long(value);
    t.is(new Reader(writer.bytes, 0, writer.length).long(), value);
  });
  fc.assert(property, { seed: 1 });
});

test("an agent's idle connections are closed when a frame on another times out", async (t) => {
  const held = [];
  const agent = await startAgent(t, (notice) => void held.push(notice), { capabilities: '' });
  const { get, clock } = await start(t, [agent.address], {
    cluster: { timeouts: { server: 2000 } },
  });
  const bodies = Promise.all(['/a', '/b', '/c'].map(get));
  await until(() => held.length === 3);
  for (const { socket, ids } of held) socket.write(ack(ids, {}));
  await bodies;
  const late = get();
  await until(() => held.length === 4);
  clock.advance(2000);
  t.is(await late, '|1');
  await until(() => agent.sockets.size <= 1);
  t.deepEqual([...agent.sockets], [held[3].socket]);
});
