import test from 'ava';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { ipEndpoint } from '#sidecar/net/address.js';
import { Chains } from '#sidecar/runtime/ports/chains.js';
import { DRIVERS, startEngine, testOnEachDriver } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { GET, Peer, until } from '#support/wire.js';

const NOTHING = Buffer.alloc(0);

function chooser(chains, fallback) {
  const compiled = new Chains(chains, fallback);
  return ({ to = '10.0.0.1', port = 80, from = '10.9.9.9', sourcePort = 999, bytes = NOTHING }) =>
    compiled.choose(
      { source: ipEndpoint(from, sourcePort), destination: ipEndpoint(to, port) },
      bytes,
    );
}

async function helloOf(t, options) {
  const { server, port } = await listen(t, net.createServer());
  tls.connect({ host: '127.0.0.1', port, ...options }).on('error', () => {});
  const [socket] = await once(server, 'connection');
  return (await once(socket, 'data'))[0];
}

test('the port decides first, and then the longest range, with no going back', (t) => {
  const choose = chooser(
    [
      { listener: 'wide', destinationRanges: ['10.0.0.0/8'] },
      { listener: 'narrow', destinationRanges: ['10.1.0.0/16', 'fd00::/8'] },
      { listener: 'db', destinationPorts: [5432], destinationRanges: ['10.2.0.2'] },
    ],
    'other',
  );
  t.is(choose({ to: '10.2.0.2' }), 'wide');
  t.is(choose({ to: '10.1.0.1' }), 'narrow');
  t.is(choose({ to: 'fd00::1' }), 'narrow');
  t.is(choose({ to: 'a00::1' }), 'other');
  t.is(choose({ to: '10.2.0.2', port: 5432 }), 'db');
  t.is(choose({ to: '10.1.0.1', port: 5432 }), 'other');
});

test('chooses by the source', (t) => {
  const choose = chooser([
    { listener: 'local', localSource: true },
    { listener: 'office', sourceRanges: ['192.168.0.0/16'] },
    { listener: 'printer', sourceRanges: ['192.168.0.0/16'], sourcePorts: [631] },
  ]);
  for (const from of ['127.0.0.6', '::1', '10.0.0.1']) t.is(choose({ from }), 'local');
  t.is(choose({ from: '192.168.1.1' }), 'office');
  t.is(choose({ from: '192.168.1.1', sourcePort: 631 }), 'printer');
  t.is(choose({}), undefined);
});

test('chooses by a TLS hello, once it is whole', async (t) => {
  const choose = chooser([
    { listener: 'plain' },
    { listener: 'tls', tls: true },
    { listener: 'h2', tls: true, protocols: ['h2'] },
    { listener: 'wild', serverNames: ['*.example'] },
    { listener: 'exact', serverNames: ['Shop.example'] },
  ]);
  const bytes = await helloOf(t, { servername: 'shop.EXAMPLE' });
  for (let size = 0; size < bytes.length; size++)
    t.is(choose({ bytes: bytes.subarray(0, size) }), null);
  t.is(choose({ bytes }), 'exact');
  t.is(choose({ bytes: await helloOf(t, { servername: 'a.b.example' }) }), 'wild');
  t.is(choose({ bytes: await helloOf(t, { servername: 'example' }) }), 'tls');
  t.is(choose({ bytes: await helloOf(t, { ALPNProtocols: ['x', 'h2'] }) }), 'h2');
  t.is(choose({ bytes: Buffer.from('hello') }), 'plain');
  t.is(choose({ bytes: null }), 'plain');
});

test('recognises HTTP in plain text, and waits only on ports that ask', (t) => {
  const choose = chooser(
    [
      { listener: 'one', destinationPorts: [80], protocols: ['http/1.1'] },
      { listener: 'two', destinationPorts: [80], protocols: ['h2c'] },
    ],
    'other',
  );
  const given = (text) => choose({ bytes: Buffer.from(text) });
  for (let size = 0; size <= GET.indexOf('\n'); size++) t.is(given(GET.slice(0, size)), null);
  t.is(given(GET), 'one');
  t.is(given('PRI * HTTP/2.0\r\n'), 'two');
  t.is(given('*1\r\n'), 'other');
  t.is(given(`GET /${'a'.repeat(8192)}`), 'other');
  t.is(choose({ port: 25 }), 'other');
});

const front = (more) => ({ name: 'front', binds: [{ address: '127.0.0.1:0' }], ...more });
const behind = (name, more) => ({ name, binds: [{ address: 'internal' }], ...more });
const answering = (name, more) =>
  behind(name, {
    httpRequest: [`return status 200 content-type text/plain string ${name}`],
    ...more,
  });
const failuresOf = ({ engine }, name) =>
  engine.listeners.serving.get(name).listener.counters.failures;

function connect(t, port) {
  const socket = net.connect(port, '127.0.0.1');
  t.teardown(() => socket.destroy());
  return new Peer(socket);
}

testOnEachDriver(
  'hands a connection on with its first bytes, to TLS or to plain text',
  async (t, io) => {
    const authority = await Authority.create('test');
    const proxy = await startEngine(t, { io });
    const binds = [{ address: 'internal', tls: { certificates: [{ secret: 'own' }] } }];
    await proxy.push({
      secrets: [{ name: 'own', ...(await authority.issue({ names: ['shop.example'] })) }],
      listeners: [
        front({ chains: [{ listener: 'secure', tls: true }], defaultChain: 'plain' }),
        answering('secure', { binds }),
        answering('plain'),
      ],
    });
    const port = proxy.portOf('front');
    t.is((await send(port)).body, 'plain');
    const socket = tls.connect({
      host: '127.0.0.1',
      port,
      servername: 'shop.example',
      ca: authority.pem,
    });
    t.regex(await new Peer(socket).write('GET / HTTP/1.0\r\n\r\n').rest(), /secure$/);
    await until(() => proxy.engine.shared.connections === 0);
  },
);

testOnEachDriver('a silent client reaches a server that speaks first', async (t, io) => {
  const { address } = await listen(
    t,
    net.createServer((socket) => socket.end('220 hello')),
  );
  const clock = new ManualClock();
  const proxy = await startEngine(t, { io, clock });
  const chains = [{ listener: 'web', protocols: ['http/1.1'] }];
  await proxy.push({
    clusters: [{ name: 'mail' }],
    servers: [{ name: 'mail/a', address }],
    listeners: [
      front({ chains, defaultChain: 'raw', timeouts: { inspect: 200 } }),
      answering('web'),
      behind('raw', { mode: 'tcp', defaultCluster: 'mail' }),
    ],
  });
  const client = connect(t, proxy.portOf('front'));
  await until(() => proxy.engine.shared.connections === 1);
  clock.advance(300);
  t.is(await client.rest(), '220 hello');
});

testOnEachDriver('resets what matches no chain, until a push adds a default', async (t, io) => {
  const proxy = await startEngine(t, { io });
  const chains = [{ listener: 'web', destinationPorts: [1] }];
  await proxy.push({ listeners: [front({ chains }), answering('web')] });
  await t.throwsAsync(send(proxy.portOf('front')), { code: 'ECONNRESET' });
  t.is(failuresOf(proxy, 'front').get('no_route'), 1);
  await proxy.push({ listeners: [front({ chains, defaultChain: 'web' })] });
  t.is((await send(proxy.portOf('front'))).body, 'web');
});

test('chains that lead in a circle end', async (t) => {
  const proxy = await startEngine(t);
  await proxy.push({
    listeners: [front({ defaultChain: 'a' }), behind('a', { defaultChain: 'b' }), answering('b')],
  });
  await proxy.push({ listeners: [behind('b', { defaultChain: 'a' })] });
  await t.throwsAsync(send(proxy.portOf('front')), { code: 'ECONNRESET' });
  t.is(proxy.engine.shared.connections, 0);
});

for (const io of DRIVERS.includes('native') ? DRIVERS : []) {
  test(`does not pass a connection through to the listener itself (${io})`, async (t) => {
    const proxy = await startEngine(t, { io });
    const binds = [{ address: '127.0.0.1:0', originalDestination: true }];
    await proxy.push({
      clusters: [{ name: 'through' }],
      servers: [{ name: 'through/original', address: '0.0.0.0:0' }],
      listeners: [
        front({ binds, defaultChain: 'web' }),
        behind('web', { defaultCluster: 'through' }),
      ],
    });
    t.is((await send(proxy.portOf('front'))).status, 503);
    t.is(proxy.engine.listeners.serving.get('front').listener.counters.connections, 1);
  });
}

test('refuses a bad range, and a cluster beside chains', async (t) => {
  const { push } = await startEngine(t);
  const refuses = (more, message) => t.throwsAsync(push({ listeners: [front(more)] }), { message });
  await refuses(
    { chains: [{ listener: 'a', sourceRanges: ['10.0.0.0/40'] }] },
    /source_ranges\[0].*not a range/,
  );
  await refuses(
    { defaultChain: 'a', defaultCluster: 'app' },
    /default_cluster.*belongs to the listeners/,
  );
});
