// What node:tls leaves to its caller.
import { once } from 'node:events';
import https from 'node:https';
import tls from 'node:tls';
import test from 'ava';
import { startEngine, startProxy } from '#support/engine.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { getOverTls } from '#support/tls-files.js';
import { GET, Peer } from '#support/wire.js';

const authority = await Authority.create('mesh');
const own = await authority.issue({ names: ['api.example'], keyType: 'rsa' });
const SECRETS = [
  { name: 'own', ...own },
  { name: 'trust', trustedCa: authority.pem },
];

async function startServing(t, fields) {
  const { address } = await startOrigin(t);
  const proxy = await startProxy(t, [address]);
  const bind = { address: '127.0.0.1:0', tls: { certificates: [{ secret: 'own' }], ...fields } };
  await proxy.push({
    secrets: SECRETS,
    listeners: [{ name: 'secure', binds: [bind], defaultCluster: 'app' }],
  });
  return proxy.portOf('secure');
}

test.serial('a session does not outlive the certificate of its client', async (t) => {
  const port = await startServing(t, { clientAuth: { ca: 'trust' } });
  const first = tls.connect({
    host: '127.0.0.1',
    port,
    rejectUnauthorized: false,
    ...asOptions(own),
  });
  const [[session]] = await Promise.all([
    once(first, 'session'),
    new Peer(first).write(GET).through('ok'),
  ]);
  first.destroy();
  t.regex(await getOverTls(port, { session }), /^HTTP\/1.1 200/);

  const { now } = Date;
  t.teardown(() => (Date.now = now));
  Date.now = () => now() + 2 * 86_400_000;
  t.is(await getOverTls(port, { session }), '');
});

test('a DHE cipher that is asked for can be used', async (t) => {
  const ciphers = 'DHE-RSA-AES128-GCM-SHA256';
  const port = await startServing(t, { options: { ciphers } });
  t.regex(await getOverTls(port, { ciphers, maxVersion: 'TLSv1.2' }), /^HTTP\/1.1 200/);
});

test("TLS 1.0 works once OpenSSL's security level is lowered", async (t) => {
  const ciphers = 'DEFAULT:@SECLEVEL=0';
  const options = { minVersion: 'TLSv1', ciphers };
  const port = await startServing(t, { options });
  const client = { ciphers, minVersion: 'TLSv1', maxVersion: 'TLSv1' };
  t.regex(await getOverTls(port, client), /^HTTP\/1.1 200/);
});

test('an absolute name is asked for, and checked, without its last dot', async (t) => {
  const origin = https.createServer(asOptions(own), ({ socket }, response) =>
    response.end(socket.servername),
  );
  const proxy = await startEngine(t);
  await proxy.push({
    secrets: SECRETS,
    clusters: [{ name: 'app', transport: { tls: { ca: 'trust', sni: 'api.example.' } } }],
    servers: [{ name: 'app/a', address: (await listen(t, origin)).address }],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app' }],
  });
  t.like(await send(proxy.portOf('in')), { status: 200, body: 'api.example' });
});
