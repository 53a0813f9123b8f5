// A peer group whose members are the servers of a cluster.
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, send } from '#support/origin.js';
import { eventually } from '#support/peers.js';

const HOSTS = ['127.0.0.2', '127.0.0.3', '127.0.0.4'];
const serverAt = (host) => ({ name: `fleet/${host}`, address: `${host}:80` });

async function startMember(t, host, port, hosts, options) {
  const member = await startEngine(t, options);
  const rateLimit = { requests: 4, per: 3_600_000, peerGroup: 'g' };
  await member.push({
    peerGroups: [{ name: 'g', bind: `${host}:${port}`, membersFromCluster: 'fleet' }],
    clusters: [{ name: 'fleet' }],
    servers: hosts.map(serverAt),
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        filters: [{ rateLimit }, { fault: { abortStatus: 204 } }],
      },
    ],
  });
  return { ...member, peers: member.engine.peerGroups.running.get('g').peers };
}

test('members come and go with the servers, and share one limit', async (t) => {
  const port = await freePort();
  const [a, b, c] = await Promise.all(
    HOSTS.map((host) => startMember(t, host, port, HOSTS.slice(0, 2))),
  );
  t.deepEqual([...a.peers.keys()], [HOSTS[1]]);
  t.is(c.peers.size, 0);
  for (const member of [a, a, b, b]) t.like(await send(member.portOf('in')), { status: 204 });
  await eventually(() => a.peers.get(HOSTS[1]).counters.resyncs > 0);
  const { session } = a.peers.get(HOSTS[1]);

  for (const member of [a, b, c]) await member.push({ servers: [serverAt(HOSTS[2])] });
  await eventually(() => [...c.peers.values()].every(({ counters }) => counters.resyncs > 0));
  t.is(c.peers.size, 2);
  t.like(await send(c.portOf('in')), { status: 429 });

  await a.push({}, [{ kind: 'server', name: `fleet/${HOSTS[2]}` }]);
  t.deepEqual([...a.peers.keys()], [HOSTS[1]]);
  t.is(a.peers.get(HOSTS[1]).session, session);
});

test('a sidecar that stays outside its cluster says so', async (t) => {
  const clock = new ManualClock();
  const { messages } = await startMember(t, HOSTS[0], await freePort(), [HOSTS[1]], { clock });
  clock.advance(60_000);
  t.deepEqual(
    messages.filter((line) => line.startsWith('warn peers')),
    ['warn peers: g shares nothing: no server of cluster "fleet" has an address of this sidecar'],
  );
});

test('such a group needs a port, and lists no members of its own', async (t) => {
  const { push } = await startEngine(t);
  for (const [fields, message] of [
    [{}, /bind: must be an IP address and the port/],
    [{ bind: '0.0.0.0:0' }, /bind: must be an IP address and the port/],
    [{ bind: '0.0.0.0:1', peers: [{ name: 'a', address: '127.0.0.1:1' }] }, /peers: cannot be/],
    [{ bind: '0.0.0.0:1', localName: 'a' }, /local_name: cannot be/],
  ]) {
    const peerGroups = [{ name: 'g', membersFromCluster: 'fleet', ...fields }];
    await t.throwsAsync(push({ peerGroups }), { message });
  }
});
