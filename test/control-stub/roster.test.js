import { once } from 'node:events';
import net from 'node:net';
import { join as joinPath } from 'node:path';
import test from 'ava';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { peerAddressOf } from '#sidecar/model/peer-address.js';
import { clientOf } from '#support/cli.js';
import { startFollower, startStub } from '#support/control.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { pillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

const GRACE = 20_000;
const GROUP = `peer_groups:
  - { name: g, bind: "127.0.0.1:0", peers_from_control_plane: true }
`;

const peersOf = ({ engine }) => engine.store.get('peerGroup', 'g')?.spec.peers ?? [];
const namesOf = (follower) => String(peersOf(follower).map(({ name }) => name));

/** A port that hangs up on whoever calls. */
async function startSink(t) {
  const server = net.createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => server.close());
  return { server, address: `127.0.0.1:${server.address().port}` };
}

test.beforeEach(async (t) => {
  t.context.closers = [];
  t.context.at = [];
  const owner = { teardown: (close) => t.context.closers.push(close) };
  for (let n = 0; n < 5; n++) t.context.at.push((await startSink(owner)).address);
});
test.afterEach.always((t) => t.context.closers.forEach((close) => close()));

/** Members announce the address of a sink, given by its number, and bind free ports. */
async function startMesh(t, yaml = GROUP, options = {}) {
  const clock = new ManualClock();
  const warnings = [];
  const diagnostics = new Diagnostics((level, part, text) => warnings.push(text));
  const config = [scratchFile(t, yaml)];
  const stub = await startStub(t, { config, clock, diagnostics, ...options });
  const join = (nodeId, sink, more) =>
    startFollower(t, stub.address, { nodeId, peerAddress: t.context.at[sink], ...more });
  return { stub, clock, warnings, join };
}

test('sidecars share a table once they connect, and leave after a grace', async (t) => {
  const { stub, clock } = await startMesh(
    t,
    `peer_groups: [{ name: g, peers_from_control_plane: true }]
stick_tables: [{ name: t, store: [gpc0], peer_group: g }]`,
  );
  const start = async (id) => {
    const { server, address } = await startSink(t);
    const socket = joinPath(scratchFolder(t), 'cli');
    server.close();
    const flags = ['--node-id', id, '--peer-address', address, '--cli-socket', socket];
    const sidecar = await startSidecar(t, ['--control', stub.address, ...flags]);
    return { ...sidecar, ...clientOf(socket), address };
  };
  const a = await start('a');
  await until(async () => (await a.ask('set table t key k data.gpc0 7')) === '\n');
  const b = await start('b');
  await until(async () => (await b.ask('show table t')).includes('gpc0=7'));
  const isListed = async () => JSON.stringify(await a.config()).includes(b.address);
  await b.stop();
  await until(() => stub.status().sidecars.length === 1);
  clock.advance(GRACE - 1);
  await stub.whenSettled();
  t.true(await isListed());
  clock.advance(1);
  await stub.whenSettled();
  t.false(await isListed());
});

test('a member that comes back in time is never removed', async (t) => {
  const { stub, clock, join } = await startMesh(t);
  const [a, b] = [await join('a', 1), await join('b', 2)];
  await until(() => namesOf(a) === 'a,b');
  await b.source.close();
  await until(() => stub.status().sidecars.length === 1);
  await join('b', 3);
  await until(() => peersOf(a)[1].address === t.context.at[3]);
  clock.advance(GRACE);
  await stub.whenSettled(2);
  t.is(namesOf(a), 'a,b');
});

for (const protocol of ['delta', 'sotw']) {
  test(`a restart of the stub removes nobody until the grace is over (${protocol})`, async (t) => {
    const first = await startMesh(t);
    const [a, b] = [await first.join('a', 1, { protocol }), await first.join('b', 2)];
    await until(() => namesOf(a) === 'a,b');
    await first.stub.whenSettled(2);
    await b.source.close();
    await until(() => first.stub.status().sidecars.length === 1);
    first.stub.close();
    const { stub, clock, join } = await startMesh(t, GROUP, { listen: first.stub.address });
    const newcomer = await join('c', 3);
    await until(() => namesOf(newcomer) === 'a,c');
    stub.apply({ clusters: [{ name: 'later' }] });
    await until(() => a.names().includes('later'));
    t.is(namesOf(a), 'a,b');
    clock.advance(GRACE);
    await until(() => namesOf(a) === 'a,c');
  });
}

test('only chosen sidecars with a usable name and address are added', async (t) => {
  const listed = GROUP.replace(
    'name: g,',
    `$& peers: [{ name: z, address: "${t.context.at[4]}" }],`,
  );
  const { stub, warnings, join } = await startMesh(
    t,
    `selector: { labels: { app: web } }\n${listed}`,
  );
  const labels = { app: 'web' };
  const a = await join('a', 1, { labels });
  await join('other', 2);
  await join('two words', 3, { labels });
  await join('twin', 4, { labels });
  await join('portless', 0, { labels, peerAddress: undefined });
  await until(() => warnings.length === 3);
  await stub.whenSettled(5);
  t.is(namesOf(a), 'z,a');
  t.regex(warnings.sort().join(), /"portless".*has a port.*"twin".*"z" is at.*"two words"/);
});

test("a member's address is its stream's source, or its announced host, with the port of bind", async (t) => {
  const { stub, join } = await startMesh(t, '{}');
  const group = (id, bind) =>
    stub.apply({
      selector: { nodeIds: [id] },
      peerGroups: [{ name: 'g', bind, peersFromControlPlane: true }],
    });
  const a = await join('a', 1);
  group('a', '127.0.0.1:0');
  // They stay members through their grace, and so are never asked to bind these ports.
  const others = [
    await join('b', 0, { peerAddress: undefined }),
    await join('c', 0, { peerAddress: '127.0.0.1' }),
  ];
  await until(
    () =>
      stub.status().sidecars.filter(({ kinds }) => kinds.some(({ kind }) => kind === 'peerGroup'))
        .length === 3,
  );
  for (const { source } of others) await source.close();
  await until(() => stub.status().sidecars.length === 1);
  group('b', t.context.at[2].replace('127.0.0.1', '0.0.0.0'));
  group('c', t.context.at[3].replace('127.0.0.1', '*'));
  await until(() => namesOf(a) === 'a,b,c');
  t.is(String(peersOf(a).map(({ address }) => address)), String(t.context.at.slice(1, 4)));
});

test('--peer-address must be one that others can reach', async (t) => {
  const { code, stderr } = await pillion('run', '--peer-address', '0.0.0.0:5');
  t.not(code, 0);
  t.regex(stderr, /not a host that others can connect to/);
});

test('an announced address may be IPv6, and may leave out the port', (t) => {
  t.deepEqual(
    ['10.0.0.1', '10.0.0.1:5', 'fd00::1', '[fd00::1]:5', '::ffff:10.0.0.1'].map((text) =>
      peerAddressOf(text, 9),
    ),
    ['10.0.0.1:9', '10.0.0.1:5', '[fd00::1]:9', '[fd00::1]:5', '10.0.0.1:9'],
  );
  for (const text of ['', 'web:5', '10.0.0.1:70000', '::']) t.throws(() => peerAddressOf(text));
});
