// Peers that are known by the hash of their certificate or of its key.
import { createHash, X509Certificate } from 'node:crypto';
import https from 'node:https';
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';

const authority = await Authority.create('unknown');
const [pinned, other] = await Promise.all([authority.issue({}), authority.issue({})]);
const { fingerprint256, publicKey } = new X509Certificate(pinned.certificateChain);
const der = publicKey.export({ type: 'spki', format: 'der' });
const PINS = {
  certificate: { certificates: [fingerprint256] },
  key: { keys: [createHash('sha256').update(der).digest('base64')] },
};

function resourcesOf(address, bind, transport) {
  return {
    secrets: [{ name: 'own', ...other }],
    clusters: [{ name: 'app', transport, retry: { retries: 0 } }],
    servers: [{ name: 'app/a', address }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0', ...bind }], defaultCluster: 'app' },
    ],
  };
}

/** 0 if the connection is refused. */
function statusOf(port, options) {
  return new Promise((resolve) => {
    const request = {
      host: '127.0.0.1',
      port,
      agent: false,
      rejectUnauthorized: false,
      ...options,
    };
    https
      .get(request, (response) => resolve(response.resume().statusCode))
      .on('error', () => resolve(0));
  });
}

for (const [kind, pins] of Object.entries(PINS)) {
  test(`only a client with the pinned ${kind} comes in`, async (t) => {
    const origin = await startOrigin(t, (_, response) => response.end());
    const proxy = await startEngine(t, { clock: new ManualClock() });
    const tls = { certificates: [{ secret: 'own' }], clientAuth: { pins } };
    await proxy.push(resourcesOf(origin.address, { tls }));
    const clients = [asOptions(pinned), asOptions(other), {}];
    const statuses = await Promise.all(clients.map((one) => statusOf(proxy.portOf('in'), one)));
    t.deepEqual(statuses, [200, 0, 0]);
  });

  test(`only a server with the pinned ${kind} gets requests`, async (t) => {
    for (const [issued, isServed] of [
      [pinned, true],
      [other, false],
    ]) {
      const server = https.createServer(asOptions(issued), (_, response) => response.end());
      await listen(t, server);
      const proxy = await startEngine(t, { clock: new ManualClock() });
      const address = `127.0.0.1:${server.address().port}`;
      await proxy.push(resourcesOf(address, {}, { tls: { verify: 'none', pins } }));
      t.is((await send(proxy.portOf('in'))).status === 200, isServed);
    }
  });
}
