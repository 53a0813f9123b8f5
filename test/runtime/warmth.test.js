import test from 'ava';
import { whyCold } from '#sidecar/runtime/warmth.js';
import { address, startNameserver } from '#support/dns.js';
import { startEngine } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';

test('a cluster is cold until DNS gives it an address, but not for good', async (t) => {
  const nameserver = await startNameserver(t, [address('known.test', '127.0.0.1')]);
  const clock = new ManualClock();
  const { engine, push } = await startEngine(t, { clock });
  const cluster = (name) => ({
    clusters: [{ name }],
    servers: [{ name: `${name}/a`, address: `${name}.test:80`, dns: { resolver: 'dns' } }],
  });
  await push({
    resolvers: [{ name: 'dns', nameservers: [{ name: 'a', address: nameserver.address }] }],
  });
  await push(cluster('known'));
  t.is(whyCold(engine), null);
  await push(cluster('absent'));
  t.is(whyCold(engine), 'cluster "absent" waits for DNS');
  clock.advance(5000);
  t.is(whyCold(engine), null);
});
