import { rmSync, writeFileSync } from 'node:fs';
import test from 'ava';
import { lookUp } from '#sidecar/upstream/dns/lookup.js';
import { SystemResolver } from '#sidecar/upstream/dns/system-resolver.js';
import { address, startNameserver } from '#support/dns.js';
import { ManualClock } from '#support/manual-clock.js';
import { scratchFile } from '#support/files.js';

test("a name moves when the system's files change", async (t) => {
  const first = await startNameserver(t, [address('app.test', '10.0.0.3')]);
  const second = await startNameserver(t, [address('app.test', '10.0.0.4')]);
  const conf = scratchFile(t, `nameserver ${first.address}\n`, 'resolv.conf');
  const hosts = scratchFile(t, '10.0.0.1 app.test\n', 'hosts');
  const clock = new ManualClock();
  const resolver = new SystemResolver(clock, [conf, hosts]);
  t.teardown(() => resolver.close());
  const findLater = async () => {
    clock.advance(5000);
    return (await lookUp(resolver, 'app.test', 'ipv4')).records[0].host;
  };
  t.is(await findLater(), '10.0.0.1');
  writeFileSync(hosts, '10.0.0.22 app.test\n');
  t.is(await findLater(), '10.0.0.22');
  rmSync(hosts);
  t.is(await findLater(), '10.0.0.3');
  writeFileSync(conf, `# moved\nnameserver ${second.address}\n`);
  t.is(await findLater(), '10.0.0.4');
});
