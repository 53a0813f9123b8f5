import tls from 'node:tls';
import test from 'ava';
import { connect, eventually, startMember } from '#support/peers.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const authority = await Authority.create('mesh');
const TABLES = [{ keyType: 'string', store: ['gpc0'] }];
const TRUST = { name: 'ca', trustedCa: authority.pem };
const MUTUAL = {
  acceptTls: { certificates: [{ secret: 'own' }], clientAuth: { ca: 'ca' } },
  connectTls: { certificate: 'own', ca: 'ca', verify: 'authority' },
};
const TIED = { memberIdentity: 'spiffe://mesh/edge/{name}' };
const idOf = (name) => authority.issue({ names: [`spiffe://mesh/edge/${name}`] });

function start(t, name, issued, group) {
  const secrets = [TRUST, { name: 'own', ...issued }];
  return startMember(t, name, TABLES, { secrets, group: { ...MUTUAL, ...group } });
}

/** Member "a", which knows of "b" and "c" at an address that takes no call. */
async function startAlone(t, group) {
  const member = await start(t, 'a', await idOf('a'), group);
  await member.meet(...['b', 'c'].map((name) => ({ name, address: 'unix:/nonexistent/peer' })));
  const claim = async (name, issued) => {
    const where = { host: '127.0.0.1', port: member.port, rejectUnauthorized: false };
    const socket = tls.connect({ ...where, ...asOptions(issued) });
    t.teardown(() => socket.destroy());
    return Number(await new Peer(socket).write(`HAProxyS 2.1\na\n${name} 1 1\n`).through('\n'));
  };
  return { ...member, claim };
}

test("a member's certificate cannot claim another member's name", async (t) => {
  const { claim, messages } = await startAlone(t);
  for (const subject of [
    { names: ['spiffe://mesh/edge/b'] },
    { names: ['b.edge.example'] },
    { commonName: 'B' },
  ]) {
    const issued = await authority.issue(subject);
    t.is(await claim('c', issued), 504);
    t.is(await claim('b', issued), 200);
  }
  t.regex(messages.join('\n'), /is that of b and not of c/);
});

test('with member_identity a certificate that names no member is refused too', async (t) => {
  const nameless = await authority.issue({ names: ['spiffe://mesh/edge'] });
  t.is(await (await startAlone(t)).claim('b', nameless), 200);
  const { claim } = await startAlone(t, TIED);
  t.is(await claim('b', nameless), 504);
  t.is(await claim('b', await authority.issue({ names: ['spiffe://mesh/other/b'] })), 504);
  t.is(await claim('b', await idOf('b')), 200);
});

test('whoever answers a call must be the member that was called', async (t) => {
  const caller = await start(t, 'a', await idOf('a'), TIED);
  const impostor = await start(t, 'b', await idOf('c'));
  await caller.meet(impostor);
  const peer = caller.group.peers.get('b');
  await eventually(() => peer.lastFailure !== null);
  t.like(peer.lastFailure, { reason: 'it has no verified certificate for spiffe://mesh/edge/b' });
});

test('members may share one certificate, even one that names one of them', async (t) => {
  const shared = await authority.issue({ commonName: 'a' });
  const members = await Promise.all(['a', 'b', 'c'].map((name) => start(t, name, shared)));
  await t.notThrowsAsync(connect(...members));
});

test('a revocation ends the session of that member alone, whichever side has called', async (t) => {
  const names = ['a', 'b', 'c', 'd'];
  const issued = await Promise.all(names.map(idOf));
  const [a, b, c, d] = await Promise.all(names.map((name, at) => start(t, name, issued[at], TIED)));
  const nowhere = ({ name }) => ({ name, address: 'unix:/nonexistent/peer' });
  await Promise.all([b.meet(a), c.meet(nowhere(a)), d.meet(a), a.meet(nowhere(b), c, d)]);
  const peers = [...a.group.peers.values()];
  await eventually(() => peers.every(({ session }) => session?.learning === 'done'));
  const { session } = peers[2];
  await a.push({ secrets: [{ ...TRUST, crl: await revoke(authority, issued[1], issued[2]) }] });
  t.deepEqual(
    peers.map((peer) => peer.session),
    [null, null, session],
  );
});

test('member_identity needs its mark, and mutual TLS', async (t) => {
  const issued = await idOf('a');
  await t.throwsAsync(start(t, 'a', issued, { memberIdentity: 'spiffe://mesh/edge' }), {
    message: /member_identity: must have "\{name\}"/,
  });
  await t.throwsAsync(startMember(t, 'a', TABLES, { group: TIED }), {
    message: /member_identity: needs accept_tls and connect_tls/,
  });
});
