import test from 'ava';
import fc from 'fast-check';
import { compileResolver, systemResolver } from '#sidecar/upstream/dns/compile.js';
import { lookUp } from '#sidecar/upstream/dns/lookup.js';
import { Resolver } from '#sidecar/upstream/dns/resolver.js';
import { address, alias, RCODES, replyTo, service, startNameserver } from '#support/dns.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort } from '#support/origin.js';
import { until } from '#support/wire.js';

function run(t, settings) {
  const clock = new ManualClock();
  const resolver = new Resolver(settings, clock);
  t.teardown(() => resolver.close());
  const find = async (name, family = 'ipv4') => {
    const { status, records } = await lookUp(resolver, name, family);
    const texts = records.map(({ host, service }) => (service ? `${host} ${service.port}` : host));
    return status === 'valid' ? texts : status;
  };
  return { clock, resolver, find };
}

function resolverFor(t, servers, spec) {
  const nameservers = servers.map(({ address, tcp }) => ({ address, tcp }));
  return run(t, compileResolver({ name: 'r', nameservers, ...spec }, true));
}

test('names match in any case, and CNAME chains are followed across answers', async (t) => {
  const dns = await startNameserver(t, [
    alias('App.Test', 'B.test'),
    alias('b.TEST', 'c.test'),
    address('C.Test', '10.0.0.1'),
    alias('loop.test', 'pool.test'),
    alias('pool.test', 'loop.test'),
  ]);
  const { find } = resolverFor(t, [dns]);
  t.deepEqual(await find('aPP.test'), ['10.0.0.1']);
  t.is(await find('loop.test'), 'other');
});

test('each family setting takes its own addresses', async (t) => {
  const dns = await startNameserver(t, [
    address('both.test', '10.0.0.1'),
    address('both.test', 'fd00::1'),
    address('four.test', '10.0.0.4'),
  ]);
  const { find } = resolverFor(t, [dns]);
  t.deepEqual(await find('both.test', 'prefer_ipv4'), ['10.0.0.1']);
  t.deepEqual(await find('both.test', 'prefer_ipv6'), ['fd00::1']);
  t.deepEqual(await find('both.test', 'both'), ['10.0.0.1', 'fd00::1']);
  t.deepEqual(await find('four.test', 'prefer_ipv6'), ['10.0.0.4']);
  t.is(await find('four.test', 'ipv6'), 'nx');
});

test('SRV takes high ports and AAAA additionals, and looks up the other targets', async (t) => {
  const name = '_http._tcp.app.test';
  const dns = await startNameserver(t, [
    service(name, 'A.test', 65_535),
    service(name, 'b.test', 32_768),
    service(name, '.', 80),
    address('b.test', '10.0.0.2'),
  ]);
  dns.additionals = [address('a.TEST', 'fd00::1'), address('stranger.test', '10.6.6.6')];
  const found = await resolverFor(t, [dns]).find(name, 'prefer_ipv4');
  t.deepEqual(found, ['fd00::1 65535', '10.0.0.2 32768']);
  t.deepEqual(dns.asked, [`udp SRV ${name}`, 'udp A b.test']);
});

test('a truncated reply goes to TCP, unless EDNS has made room', async (t) => {
  const records = Array.from({ length: 100 }, (_, n) => address('app.test', `10.0.0.${n}`));
  const dns = await startNameserver(t, records);
  t.is((await resolverFor(t, [dns]).find('app.test')).length, 100);
  t.deepEqual(dns.asked.splice(0), ['udp A app.test', 'tcp A app.test']);
  t.is((await resolverFor(t, [dns], { maxPayload: 4096 }).find('app.test')).length, 100);
  t.deepEqual(dns.asked.splice(0), ['udp A app.test']);
  t.is((await resolverFor(t, [{ ...dns, tcp: true }]).find('app.test')).length, 100);
  t.deepEqual(dns.asked, ['tcp A app.test']);
});

for (const failure of ['silent', 'nx', 'refused', 'servfail', 'closed']) {
  test(`one failing nameserver does not end a lookup: ${failure}`, async (t) => {
    const bad = Object.assign(await startNameserver(t), { failure });
    const good = await startNameserver(t, [
      alias('app.test', 'b.test'),
      address('b.test', '10.0.0.1'),
    ]);
    const first = failure === 'closed' ? { address: `127.0.0.1:${await freePort()}` } : bad;
    t.deepEqual(await resolverFor(t, [first, good]).find('app.test'), ['10.0.0.1']);
  });
}

test('silence is retried, and then is a timeout', async (t) => {
  const dns = Object.assign(await startNameserver(t), { failure: 'silent' });
  const { find, clock, resolver } = resolverFor(t, [dns], { attempts: 2 });
  const result = find('app.test', 'prefer_ipv4');
  for (const count of [1, 2]) {
    await until(() => dns.asked.length === count);
    clock.advance(1000);
  }
  t.is(await result, 'timeout');
  t.like(resolver.nameservers[0].counters, { sent: 2, timeout: 2 });
});

test('a nameserver that was silent does not hold up the search list', async (t) => {
  const dead = Object.assign(await startNameserver(t), { failure: 'silent' });
  const dns = await startNameserver(t, [address('app.c', '10.0.0.1')]);
  const { find, clock, resolver } = resolverFor(t, [dead, dns], { search: ['a', 'b', 'c'] });
  const result = find('app');
  await until(() => resolver.nameservers[1].counters.nx === 1);
  clock.advance(1000);
  t.deepEqual(await result, ['10.0.0.1']);
});

test('takes only a reply to its own question, and only the records of that name', async (t) => {
  const dns = await startNameserver(t);
  const forged = { answers: [address('app.test', '10.6.6.6')] };
  const noise = fc.sample(fc.uint8Array({ maxLength: 60 }), { seed: 1, numRuns: 8 });
  dns.script = (query) => [
    replyTo({ ...query, id: query.id ^ 1 }, forged),
    replyTo({ ...query, questions: [{ name: 'other.test', type: 'A' }] }, forged),
    replyTo({ ...query, questions: [{ name: 'app.test', type: 'AAAA' }] }, forged),
    replyTo({ ...query, questions: [] }, { flags: RCODES.nx }),
    replyTo(query, { ...forged, type: 'query' }),
    replyTo(query, forged).subarray(0, -3),
    ...noise.map((bytes) => Buffer.concat([replyTo(query).subarray(0, 2), bytes])),
    replyTo(query, {
      answers: [address('other.test', '10.6.6.6'), address('app.test', '10.0.0.1')],
    }),
  ];
  const { find, resolver } = resolverFor(t, [dns]);
  for (let round = 0; round < 5; round++) t.deepEqual(await find('app.test'), ['10.0.0.1']);
  t.is(resolver.nameservers[0].counters.invalid, 5 * 14);
  t.true(new Set(dns.queries.map(({ id }) => id)).size > 2);
});

test("the system's files give nameservers, search domains, ndots and hosts", async (t) => {
  const dns = await startNameserver(t, [address('app.ns.svc.test', '10.0.0.1')]);
  const conf = `# comment\nnameserver ${dns.address}\nnameserver what\nsearch ns.svc.test svc.test\noptions rotate ndots:2\n`;
  const hosts = scratchFile(t, '127.0.0.9 Local other # comment\n', 'hosts');
  const { find } = run(t, systemResolver(scratchFile(t, conf, 'resolv.conf'), hosts));
  const names = () => dns.asked.splice(0).map((line) => line.slice(6));
  t.deepEqual(await find('app.ns'), ['10.0.0.1']);
  t.deepEqual(names(), ['app.ns.ns.svc.test', 'app.ns.svc.test']);
  t.is(await find('a.b.c'), 'nx');
  t.deepEqual(names(), ['a.b.c', 'a.b.c.ns.svc.test', 'a.b.c.svc.test']);
  t.is(await find('app.'), 'nx');
  t.deepEqual(await find('local'), ['127.0.0.9']);
  t.deepEqual(names(), ['app']);
});
