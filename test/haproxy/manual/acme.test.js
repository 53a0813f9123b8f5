import 'reflect-metadata';
import { once } from 'node:events';
import https from 'node:https';
import { json } from 'node:stream/consumers';
import * as x509 from '@peculiar/x509';
import test from 'ava';
import { startNameserver } from '#support/dns.js';
import { serve } from '#support/manual.js';
import { listen } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { handshake } from '#support/tls-files.js';
import { until } from '#support/wire.js';

const authority = await Authority.create('root');
const own = await authority.issue({ names: ['127.0.0.1', 'localhost'] });

async function certify(csr) {
  const request = new x509.Pkcs10CertificateRequest(Buffer.from(csr, 'base64url'));
  const certificate = await x509.X509CertificateGenerator.create({
    subject: 'CN=issued',
    issuer: authority.certificate.subject,
    publicKey: request.publicKey,
    signingKey: authority.key,
    signingAlgorithm: { name: 'ECDSA', hash: 'SHA-256' },
    extensions: request.extensions,
  });
  return `${certificate.toString('pem')}\n`;
}

/** It offers dns-persist-01, and asks for a second's patience when the order is finalized. */
async function startAuthority(t) {
  const seen = {};
  let chain;
  const server = https.createServer(asOptions(own), async (request, response) => {
    const base = `https://127.0.0.1:${server.address().port}`;
    const step = request.url.slice(1);
    const { payload } = request.method === 'POST' ? await json(request) : {};
    const content = payload ? JSON.parse(Buffer.from(payload, 'base64url')) : null;
    seen[step] = { content, at: performance.now() };
    server.emit(`step ${step}`);
    if (step === 'finalize') chain = await certify(content.csr);
    const proved = seen.challenge ? 'valid' : 'pending';
    const challenge = {
      type: 'dns-persist-01',
      url: `${base}/challenge`,
      status: proved,
      'issuer-domain-names': ['ca.test'],
    };
    const order = {
      status: chain ? 'valid' : proved.replace('valid', 'ready'),
      authorizations: [`${base}/authorization`],
      finalize: `${base}/finalize`,
      certificate: chain && `${base}/certificate`,
    };
    const identifier = { type: 'dns', value: 'shop.test' };
    const bodies = {
      directory: {
        newNonce: `${base}/nonce`,
        newAccount: `${base}/account`,
        newOrder: `${base}/new`,
      },
      authorization: { status: proved, identifier, challenges: [challenge] },
      challenge,
      new: order,
      order,
      finalize: { ...order, status: 'processing' },
    };
    response.writeHead(200, {
      'replay-nonce': 'nonce',
      location: `${base}/${step === 'account' ? step : 'order'}`,
      ...(step === 'finalize' && { 'retry-after': '1' }),
    });
    response.end(step === 'certificate' ? chain : JSON.stringify(bodies[step] ?? {}));
  });
  const { port } = await listen(t, server);
  return { port, seen, reaches: (step) => once(server, `step ${step}`) };
}

test('dns-persist-01 waits for its record, and an order heeds Retry-After', async (t) => {
  const [ca, dns] = [await startAuthority(t), await startNameserver(t)];
  const { ports, ask } = await serve(
    t,
    `expose-experimental-directives
      httpclient.ssl.ca-file DIR/ca.pem
      httpclient.ssl.verify none
    resolvers default
      nameserver one ${dns.address}
    acme own
      directory https://127.0.0.1:${ca.port}/directory
      account-key DIR/account.key
      challenge dns-persist-01
      dns-delay 100ms
      curves P-256
      profile brief
    crt-store
      load crt DIR/shop.pem acme own domains shop.test
    frontend in
      timeout client 9s
      bind 127.0.0.1:PORT_in ssl crt DIR/shop.pem`,
    { 'ca.pem': authority.pem, 'account.key': own.privateKey },
  );
  const name = '_validation-persist.shop.test';
  await until(() => dns.asked.filter((line) => line === `udp TXT ${name}`).length > 1);
  t.is(ca.seen.challenge, undefined);
  t.regex(await ask('acme status'), /^# certificate\tsection\t.*\n\S+shop.pem\town\tRunning\t/);
  const fetched = ca.reaches('certificate');
  dns.records.push({ name, type: 'TXT', data: 'ca.test; accounturi=any' });
  await fetched;
  await until(async () => (await handshake(ports.in)).name === 'issued');
  t.is(ca.seen.new.content.profile, 'brief');
  t.true(ca.seen.order.at - ca.seen.finalize.at > 900);
});
