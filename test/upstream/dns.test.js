import test from 'ava';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { startWithCli } from '#support/cli.js';
import { address, addressesIn, service, startNameserver } from '#support/dns.js';
import { resources, startProxy, testOnEachDriver } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const SRV = '_http._tcp.app.test';
const app = (...hosts) => hosts.map((host) => address('app.test', host));
const follower = (name, dns, where = 'app.test:80') => ({
  name: `app/${name}`,
  address: where,
  dns: { resolver: 'r', family: 'ipv4', ...dns },
});

async function start(t, records, servers, { resolver, ...options } = {}) {
  const dns = await startNameserver(t, records);
  const clock = new ManualClock();
  const proxy = await startProxy(t, ['127.0.0.1:1'], { clock, ...options });
  const spec = { name: 'r', nameservers: [{ address: dns.address }], attempts: 1, ...resolver };
  await proxy.push({ resolvers: [spec], servers }, [{ kind: 'server', name: 'app/s0' }]);
  const { counters } = proxy.engine.resolvers.running.get('r').nameservers[0];
  const ended = () => counters.valid + counters.nx + counters.refused + counters.other;
  return {
    ...proxy,
    dns,
    clock,
    servers: proxy.engine.clusters.running.get('app').servers,
    up: () => addressesIn(proxy.engine),
    /** Runs the next lookup, of that many questions, to its end. */
    async refresh(questions = 1, interval = 5000) {
      const [before, asked] = [ended(), dns.asked.length];
      clock.advance(interval);
      if (dns.failure !== 'silent') return until(() => ended() >= before + questions);
      await until(() => dns.asked.length > asked);
      clock.advance(1000);
      await new Promise(setImmediate);
    },
  };
}

testOnEachDriver('a server for each address; those that stay keep their pools', async (t, io) => {
  const origin = await startOrigin(t, 'a');
  const servers = [follower('pod', { follow: 'all' }, `app.test:${origin.port}`)];
  const proxy = await start(t, app('127.0.0.1'), servers, { io });
  t.is((await send(proxy.port)).body, 'a');
  const first = proxy.servers.get(`pod@${origin.address}`);
  const { pool } = first;
  t.deepEqual(pool.target.address, { family: 'name', host: 'app.test', port: origin.port });
  proxy.dns.records = app('127.0.0.2', '127.0.0.1');
  await proxy.refresh();
  t.is(proxy.servers.size, 2);
  await proxy.push({ servers: [{ ...servers[0], weight: 7 }] });
  t.is(first.weight, 7);
  t.is(first.pool, pool);
  proxy.dns.records = app('127.0.0.2');
  await proxy.refresh();
  t.deepEqual([...proxy.servers.keys()], [`pod@127.0.0.2:${origin.port}`]);
  await proxy.push({}, [{ kind: 'server', name: 'app/pod' }]);
  t.is(proxy.servers.size, 0);
  proxy.clock.advance(60_000);
  t.is(proxy.engine.resolvers.running.get('r').nameservers[0].counters.sent, 3);
});

const HOLDS = { silent: 'timeout', refused: 'refused', nx: 'nx', servfail: 'other' };
for (const [failure, hold] of Object.entries(HOLDS)) {
  test(`an outage keeps the last addresses for the hold time: ${failure}`, async (t) => {
    const servers = [follower('one'), follower('all', { follow: 'all' })];
    const proxy = await start(t, app('10.0.0.1'), servers, {
      resolver: { hold: { [hold]: 14_000 } },
    });
    proxy.dns.failure = failure;
    await proxy.refresh();
    await proxy.refresh();
    t.is(proxy.up().length, 2);
    await proxy.refresh();
    t.deepEqual(proxy.up(), []);
    t.is((await send(proxy.port)).status, 503);
    t.true(proxy.messages.some((line) => line.includes('app/one is down: app.test ')));
    proxy.dns.failure = null;
    await proxy.refresh(1, 1000);
    t.is(proxy.up().length, 2);
  });
}

for (const failure of ['silent', 'refused', 'servfail']) {
  test(`by default the last addresses outlast any outage: ${failure}`, async (t) => {
    const servers = [follower('one'), follower('all', { follow: 'all' })];
    const proxy = await start(t, app('10.0.0.1'), servers);
    proxy.dns.failure = failure;
    for (let round = 0; round < 20; round++) await proxy.refresh();
    t.is(proxy.up().length, 2);
  });
}

test('by default a name that has ceased to exist loses its addresses', async (t) => {
  const proxy = await start(t, app('10.0.0.1'), [follower('one')]);
  proxy.dns.records = [];
  for (let round = 0; round < 6; round++) await proxy.refresh();
  t.deepEqual(proxy.up(), []);
});

test('slots share the addresses out, and keep theirs when the order changes', async (t) => {
  const slots = ['a', 'b', 'c'].map((name) => follower(name));
  const proxy = await start(t, app('10.0.0.1', '10.0.0.2'), slots, {
    resolver: { hold: { obsolete: 8000 } },
  });
  const hosts = () => [...proxy.servers.values()].map((one) => (one.up ? one.target.host : '-'));
  t.deepEqual(hosts(), ['10.0.0.1', '10.0.0.2', '-']);
  t.is(proxy.dns.asked.length, 1);
  proxy.dns.records = app('10.0.0.3', '10.0.0.2');
  await proxy.refresh();
  t.deepEqual(hosts(), ['10.0.0.1', '10.0.0.2', '10.0.0.3']);
  await proxy.refresh();
  t.deepEqual(hosts(), ['-', '10.0.0.2', '10.0.0.3']);
});

test('a slot can prefer a network, share an address, and start with one', async (t) => {
  const proxy = await start(t, app('10.0.0.1', '10.1.0.1'), [
    follower('near', { preferNetworks: ['10.1.0.0/16'] }),
    follower('any'),
    follower('dup', { allowDuplicates: true }),
    follower('early', { initialAddress: '10.9.9.9' }, 'missing.test:80'),
    { name: 'app/local', address: 'localhost:80', dns: { follow: 'none', askSystem: true } },
  ]);
  t.deepEqual(
    [...proxy.servers.values()].map(({ target }) => target.host),
    ['10.1.0.1', '10.0.0.1', '10.0.0.1', '10.9.9.9', '127.0.0.1'],
  );
});

for (const follow of ['one', 'all']) {
  test(`SRV records give ports, weights and priorities (follow: ${follow})`, async (t) => {
    const [a, b] = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const records = (priority) => [
      service(SRV, 'host.test', b.port, { priority: 20, weight: 0 }),
      service(SRV, 'host.test', a.port, { priority, weight: 1000 }),
      address('host.test', '127.0.0.1'),
    ];
    const names = follow === 'one' ? ['x', 'y'] : ['x'];
    const servers = names.map((name) => follower(name, { follow }, SRV));
    // A pool key takes a request off the usual way to its connection.
    const proxy = await start(t, records(10), servers, { cluster: { pool: { key: '%[path]' } } });
    const bodies = async () => (await send(proxy.port)).body + (await send(proxy.port)).body;
    t.deepEqual([...proxy.servers.values()].map(({ weight }) => weight).sort(), [1, 1000]);
    t.is(await bodies(), 'aa');
    proxy.dns.records = records(30);
    await proxy.refresh(2);
    t.is(await bodies(), 'bb');
    proxy.dns.records.pop();
    await proxy.refresh(2);
    t.is(proxy.up().length, 2, 'a target that fails is held like any name');
  });
}

test('followers survive any order of arrival, and changes of kind', async (t) => {
  const proxy = await start(t, app('10.0.0.1', '10.0.0.2'), []);
  const { push, engine, dns } = proxy;
  const server = { ...follower('s', { follow: 'all', resolver: 'late' }), name: 'new/s' };
  await push({ servers: [server] });
  await push({ clusters: [{ name: 'new' }] });
  t.deepEqual(addressesIn(engine, 'new'), []);
  await push({ resolvers: [{ name: 'late', nameservers: [{ address: dns.address }] }] });
  t.is(addressesIn(engine, 'new').length, 2);
  await push({}, [{ kind: 'cluster', name: 'new' }]);
  await push({ clusters: [{ name: 'new' }] });
  t.is(addressesIn(engine, 'new').length, 2);
  await push({ servers: [{ ...server, dns: { resolver: 'late' } }] });
  t.deepEqual(addressesIn(engine, 'new'), ['10.0.0.1:80']);
  await push({ servers: [{ name: 'new/s', address: '10.5.5.5:81' }] }, [
    { kind: 'resolver', name: 'late' },
  ]);
  t.deepEqual(addressesIn(engine, 'new'), ['10.5.5.5:81']);
  t.false(engine.resolvers.running.has('late'));
});

test("with no resolver named, the system's files are used", async (t) => {
  const server = { name: 'app/s', address: 'localhost:80', dns: { follow: 'all', family: 'ipv4' } };
  const proxy = await start(t, [], [server]);
  t.deepEqual(proxy.up(), ['127.0.0.1:80']);
  t.is(proxy.engine.resolvers.running.get('').nameservers[0].counters.sent, 0);
});

for (const set of ['httpRequest', 'tcpRequestContent']) {
  testOnEachDriver(
    `do-resolve waits, caches, and sets nothing on failure: ${set}`,
    async (t, io) => {
      const proxy = await start(t, app('10.0.0.1'), [], { io, resolver: { search: ['test'] } });
      const listener = { name: 'in', binds: [{ address: '127.0.0.1:0' }], httpRequest: [] };
      listener[set] = ['do-resolve(txn.ip,r,ipv4) req.hdr(x-name)'];
      listener.httpRequest.push('return status 200 hdr x-ip %[var(txn.ip,none)]');
      await proxy.push({ listeners: [listener] });
      const ask = async (name) =>
        (await send(proxy.port, { headers: { 'x-name': name } })).headers['x-ip'];
      t.deepEqual(await Promise.all(['app.test', 'APP.test'].map(ask)), ['10.0.0.1', '10.0.0.1']);
      proxy.dns.records = app('10.0.0.2');
      t.is(await ask('app.test'), '10.0.0.1');
      t.is(await ask('10.7.7.7'), '10.7.7.7');
      t.is(await ask('not a..name'), 'none');
      t.is(proxy.dns.asked.length, 1);
      t.is(await ask('app'), 'none');
      proxy.clock.advance(10_000);
      t.is(await ask('app.test'), '10.0.0.2');
      proxy.dns.failure = 'servfail';
      proxy.clock.advance(60_000);
      t.is(await ask('app.test'), '10.0.0.2');
    },
  );
}

test('the CLI shows resolvers, and changes a name', async (t) => {
  const dns = await startNameserver(t, [...app('10.0.0.1'), address('next.test', '10.0.0.2')]);
  const { push, ask, engine } = await startWithCli(t);
  await push({
    resolvers: [{ name: 'r', nameservers: [{ name: 'ns', address: dns.address }] }],
    servers: [follower('s0'), follower('pod', { follow: 'all' })],
  });
  t.regex(await ask('show resolvers r'), /^Resolvers section r\n nameserver ns:\n {2}sent: {8}1\n/);
  t.regex(await ask('show resolvers x'), /Can't find/);
  t.regex(await ask('set server app/s0 fqdn next.test'), /from app.test to next.test/);
  t.deepEqual(addressesIn(engine), ['10.0.0.1:80', '10.0.0.2:80']);
  t.regex(await ask('set server app/s0 fqdn a..b'), /neither an IP address nor a host name/);
  t.regex(await ask('disable server app/pod@10.0.0.1:80'), /comes from DNS/);
  t.regex(await ask('show stat'), /^app,pod@10.0.0.1:80,/m);
});

test('bad resolvers and followers are refused, with field and cause', (t) => {
  const nameservers = [{ address: '127.0.0.1' }];
  const specs = {
    resolvers: [
      { name: 'a' },
      { name: 'b', nameservers: [{ address: 'ns.test:0' }] },
      { name: 'c', resolvConf: '/srv/resolv.conf' },
      { name: 'd', nameservers, maxPayload: 100 },
    ],
    clusters: [{ name: 'app' }],
    servers: [
      follower('a'),
      follower('b', { preferNetworks: ['10.0.0.0/33'] }),
      follower('c', { follow: 'all', askSystem: true }),
      { ...follower('d', { follow: 'all' }), cookie: 'x' },
    ],
  };
  t.deepEqual(checkResources(resources(specs), true).map(describeRejection), [
    'resolvers[a].nameservers: needs one, or a resolv_conf that has one',
    'resolvers[b].nameservers[0].address: "ns.test:0" is not IP, IP:port or host:port',
    'resolvers[c].resolv_conf: a pushed resolver can name only /etc/resolv.conf',
    'resolvers[d].max_payload: must be from 512 to 65535, not 100',
    'servers[app/a].dns.resolver: there is no resolver "r"',
    'servers[app/b].dns.prefer_networks[0]: "10.0.0.0/33" is not a network',
    'servers[app/c].dns.ask_system: has no use with follow: all',
    'servers[app/d].cookie: cannot be shared by the servers of follow: all',
  ]);
});

test('haproxy.cfg: resolvers, templates and the options of servers', (t) => {
  const text = `resolvers r
      nameserver a 127.0.0.1
      nameserver b tcp@127.0.0.1:5353
      hold nx 5s
      resolve_retries 2
    backend app
      server never none.test init-addr none
      default-server resolvers r init-addr last,libc,10.0.0.9 resolve-prefer ipv4
      server plain 10.0.0.1:80
      server-template web 2-3 app.test:80 resolve-net 10.0.0.0/8 resolve-opts allow-dup-ip
      server-template srv 1 ${SRV} resolve-opts ignore-weight\n`;
  const problems = [];
  const translated = translate([{ file: 'h.cfg', text }], problems).resources;
  t.deepEqual([...problems, ...checkResources(translated, true)], []);
  const specs = Object.fromEntries(translated.map(({ name, spec }) => [name, spec]));
  t.like(specs.r, { attempts: 2, hold: { nx: 5000 }, interval: 1000 });
  t.like(specs.r.hold, { refused: 30_000, timeout: 30_000, other: 30_000 });
  t.deepEqual(specs.r.nameservers, [
    { name: 'a', address: '127.0.0.1:53' },
    { name: 'b', address: '127.0.0.1:5353', tcp: true },
  ]);
  t.deepEqual(specs['app/never'].dns, { follow: 'none' });
  t.is(specs['app/plain'].dns, undefined);
  t.like(specs['app/web3'].dns, {
    askSystem: true,
    initialAddress: '10.0.0.9',
    allowDuplicates: true,
  });
  t.deepEqual(specs['app/srv1'].dns, {
    resolver: 'r',
    family: 'prefer_ipv4',
    srvWeight: 'ignored',
  });
  translate([{ file: 'h.cfg', text: 'backend b\n server-template s 3-1 a.test:80\n' }], problems);
  t.regex(problems[0], /^h.cfg:2.*"3-1" must be a number or a range/);
});
