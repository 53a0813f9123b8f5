// Authorities that each vouch for one SPIFFE trust domain.
import { once } from 'node:events';
import tls from 'node:tls';
import test from 'ava';
import { startEngine } from '#support/engine.js';
import { authority, svid } from '#support/spiffe.js';
import { getOverTls } from '#support/tls-files.js';

const [a, b] = [await authority('a'), await authority('b')];
const own = await svid(a, 'spiffe://a.test/own');
const DOMAINS = [
  { name: 'a.test', trustedCa: a.cert },
  { name: 'b.test', trustedCa: b.cert },
];

async function startTrusting(t) {
  const proxy = await startEngine(t);
  const secured = { certificates: [{ secret: 'own' }], clientAuth: { ca: 'domains' } };
  await proxy.push({
    secrets: [
      { name: 'own', certificateChain: own.cert, privateKey: own.key },
      { name: 'domains', trustDomains: DOMAINS },
    ],
    listeners: [{ name: 'in', binds: [{ address: '127.0.0.1:0', tls: secured }] }],
  });
  return proxy.portOf('in');
}

test("a domain's authority cannot vouch for another's id", async (t) => {
  const port = await startTrusting(t);
  t.regex(await getOverTls(port, await svid(b, 'spiffe://b.test/web')), /^HTTP/);
  t.is(await getOverTls(port, await svid(b, 'spiffe://a.test/web')), '');
});

test('a resumed session is judged as its first handshake was', async (t) => {
  const port = await startTrusting(t);
  const resume = async (root) => {
    const client = await svid(await authority(`under ${root.name}`, root), 'spiffe://a.test/web');
    // Under TLS 1.2 the ticket comes within the handshake, so a refused client has one too.
    const options = { ...client, maxVersion: 'TLSv1.2', rejectUnauthorized: false };
    const first = tls.connect({ host: '127.0.0.1', port, ...options }).on('error', () => {});
    const session = await Promise.race([once(first, 'session'), once(first, 'close')]).then(
      ([ticket]) => ticket || undefined,
      () => undefined,
    );
    first.destroy();
    return getOverTls(port, { maxVersion: 'TLSv1.2', session });
  };
  t.regex(await resume(a), /^HTTP/);
  t.is(await resume(b), '');
});

test('a trust domain is named once, without a scheme, and not beside other authorities', async (t) => {
  const { push } = await startEngine(t);
  const refuses = (fields, message) =>
    t.throwsAsync(push({ secrets: [{ name: 'domains', ...fields }] }), { message });
  await refuses({ trustDomains: [DOMAINS[0], DOMAINS[0]] }, /\[1\]\.name: is given twice/);
  await refuses({ trustDomains: [{ name: 'spiffe://a.test' }] }, /must be a name like/);
  await refuses({ trustDomains: DOMAINS, trustedCa: a.cert }, /beside other authorities/);
  await refuses({ bundleMap: '{}' }, /bundle_map: has no "trust_domains"/);
});
