// Discovery against dnsmasq, which answers on loopback from its own files and forwards nothing.
import { writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import test from 'ava';
import { addressesIn } from '#support/dns.js';
import { startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { PROGRAMS, startConfig } from '#support/haproxy.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

async function startDnsmasq(t, hosts, flags = []) {
  const port = await freePort();
  const file = scratchFile(t, hosts, 'hosts');
  const own = `--keep-in-foreground --conf-file=/dev/null --no-resolv --no-hosts --pid-file= --log-facility=-
    --bind-interfaces --listen-address=127.0.0.1 --port=${port} --local=/test/ --user=${userInfo().username}`;
  const dnsmasq = startProgram(t, [
    'dnsmasq',
    ...own.split(/\s+/),
    `--addn-hosts=${file}`,
    ...flags,
  ]);
  await dnsmasq.printed(/read \S+hosts/);
  return {
    address: `127.0.0.1:${port}`,
    stop: () => dnsmasq.stop(),
    setHosts(text) {
      writeFileSync(file, text);
      dnsmasq.signal('SIGHUP');
    },
  };
}

test('follows 300 addresses behind a CNAME over TCP, and holds them when dnsmasq stops', async (t) => {
  const hosts = Array.from({ length: 300 }, (_, n) => `127.1.${n >> 8}.${n & 255} pods.ns.test\n`);
  const dns = await startDnsmasq(t, hosts.join(''), ['--cname=app.ns.test,pods.ns.test']);
  const { push, engine, messages } = await startEngine(t);
  await push({
    resolvers: [
      {
        name: 'r',
        nameservers: [{ address: dns.address }],
        search: ['no.test', 'ns.test'],
        interval: 50,
      },
    ],
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/pod', address: 'App:80', dns: { resolver: 'r', follow: 'all' } }],
  });
  await until(() => addressesIn(engine).length === 300);
  t.true(engine.resolvers.running.get('r').nameservers[0].counters.truncated > 0);
  dns.setHosts('::1 pods.ns.test\n');
  await until(() => addressesIn(engine).length === 1);
  await dns.stop();
  await until(() => messages.includes('warn dns: app cannot be looked up'));
  t.deepEqual(addressesIn(engine), ['[::1]:80']);
});

for (const program of Object.keys(PROGRAMS)) {
  test(`server-template takes SRV records, and do-resolve finds an address (${program})`, async (t) => {
    const origins = [await startOrigin(t, 'a'), await startOrigin(t, 'b')];
    const records = origins.map(
      ({ port }, n) => `--srv-host=_http._tcp.app.test,h${n}.test,${port},0,10`,
    );
    const dns = await startDnsmasq(t, '127.0.0.1 h0.test h1.test\n', records);
    const { ports } = await startConfig(
      t,
      program,
      `resolvers r
        nameserver ns ${dns.address}
        timeout resolve 100ms
      defaults
        mode http
        timeout connect 5s
        timeout client 5s
        timeout server 5s
      listen app
        bind 127.0.0.1:PORT_IN
        balance roundrobin
        http-request do-resolve(txn.ip,r,ipv4) str(h1.test)
        http-after-response set-header x-state "%[var(txn.ip)] %[nbsrv(app)]"
        server-template s 4 _http._tcp.app.test resolvers r resolve-prefer ipv4 init-addr none`,
    );
    await until(async () => (await send(ports.IN)).headers['x-state'] === '127.0.0.1 2');
    const bodies = new Set();
    for (let count = 0; count < 4; count++) bodies.add((await send(ports.IN)).body);
    t.deepEqual([...bodies].sort(), ['a', 'b']);
  });
}
