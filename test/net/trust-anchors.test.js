// An authority that is not a root, as the end of a chain.
import https from 'node:https';
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { statusOf } from '#support/envoy-cases/rig.js';
import { scratchFile } from '#support/files.js';
import { intermediateOf, issueWithChain } from '#support/intermediates.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { startSidecar } from '#support/process.js';

const root = await Authority.create('root');
const [issuer, sibling] = [await intermediateOf(root, 'own'), await intermediateOf(root, 'other')];
const subject = { names: ['127.0.0.1'] };
const [own, foreign] = [
  await issueWithChain(issuer, subject),
  await issueWithChain(sibling, subject),
];

/** Whether a client, and a server, with that certificate are believed. */
async function believes(t, peer, trust, checks) {
  const server = https.createServer(asOptions(peer), (_, response) => response.end());
  await listen(t, server);
  const { push, portOf } = await startEngine(t);
  const address = '127.0.0.1:0';
  const tls = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'trust', ...checks } };
  await push({
    secrets: [
      { name: 'own', ...own },
      { name: 'trust', ...trust },
    ],
    clusters: [{ name: 'peer', transport: { tls: { ca: 'trust', ...checks } } }],
    servers: [{ name: 'peer/a', address: `127.0.0.1:${server.address().port}` }],
    listeners: [
      { name: 'in', binds: [{ address, tls }], httpRequest: ['return status 200'] },
      { name: 'out', binds: [{ address }], defaultCluster: 'peer' },
    ],
  });
  const asClient = await statusOf(portOf('in'), '/', [], asOptions(peer));
  return [asClient === 200, (await send(portOf('out'))).status === 200];
}

test("an intermediate alone vouches for its own, and for no sibling's", async (t) => {
  const trust = { trustedCa: issuer.pem };
  t.deepEqual(await believes(t, own, trust), [true, true]);
  t.deepEqual(await believes(t, foreign, trust), [false, false]);
  t.deepEqual(await believes(t, own, trust, { requireRoot: true }), [false, false]);
});

test("beside its root, an intermediate is subject to the root's revocation list", async (t) => {
  const trustedCa = root.pem + issuer.pem;
  const lists = async (...revoked) => (await revoke(root, ...revoked)) + (await revoke(issuer));
  t.deepEqual(await believes(t, own, { trustedCa, crl: await lists() }), [true, true]);
  const crl = await lists({ certificateChain: issuer.pem });
  t.deepEqual(await believes(t, own, { trustedCa, crl }), [false, false]);
});

test('in haproxy.cfg a chain must end at a root', async (t) => {
  const crt = scratchFile(t, own.certificateChain + own.privateKey, 'own.pem');
  const frontend = (name, { pem }) => `frontend ${name}
  mode http
  timeout client 1m
  bind 127.0.0.1:0 ssl crt ${crt} verify required ca-file ${scratchFile(t, pem, 'ca.pem')}
  http-request return status 200
`;
  const file = scratchFile(t, frontend('root', root) + frontend('issuer', issuer), 'haproxy.cfg');
  const sidecar = await startSidecar(t, ['--config', file]);
  t.is(await statusOf(await sidecar.portOf('root'), '/', [], asOptions(own)), 200);
  t.is(await statusOf(await sidecar.portOf('issuer'), '/', [], asOptions(own)), 0);
});
