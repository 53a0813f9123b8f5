// Certificates, and the TLS of clients and listeners, for the families that need them.
import { tlsSocket } from '#support/envoy.js';
import { asOptions, Authority, revoke } from '#support/pki.js';

export const CLIENT_NAMES = ['spiffe://mesh/a', 'client.test', '127.0.0.9'];
let made;

async function issueAll() {
  const [authority, stranger] = await Promise.all(
    ['trusted', 'stranger'].map((name) => Authority.create(name)),
  );
  const subjects = {
    named: { names: CLIENT_NAMES },
    hosted: { names: ['*.wild.test', 'other.test'] },
    bare: { commonName: 'bare' },
    revoked: { names: CLIENT_NAMES },
    a: { commonName: 'a', names: ['a.test', 'spiffe://mesh/server'] },
    wild: { commonName: 'wild', names: ['*.wild.test'] },
  };
  const issued = { foreign: await stranger.issue({ names: CLIENT_NAMES }) };
  for (const [label, subject] of Object.entries(subjects))
    issued[label] = await authority.issue(subject);
  return {
    ca: authority.pem,
    otherCa: stranger.pem,
    crl: await revoke(authority, issued.revoked),
    issued,
  };
}

/** The same for every case, and for both proxies. */
export function pki() {
  return (made ??= issueAll());
}

export function certificateOf(
  { certificateChain, privateKey },
  source = (inline_string) => ({ inline_string }),
) {
  return { certificate_chain: source(certificateChain), private_key: source(privateKey) };
}

/** It asks for a client's certificate, and takes a client that has none. */
export function serverSocket({ ca, issued }) {
  const validation_context = { trusted_ca: { inline_string: ca } };
  const common_tls_context = { tls_certificates: [certificateOf(issued.a)], validation_context };
  return tlsSocket('Downstream', { common_tls_context });
}

/** `labels` are those of the certificates that it may have. */
export function clientTls(random, { issued }, labels) {
  const label = random.pick(labels);
  const servername = random.pick([
    undefined,
    'a.test',
    'a.test',
    'A.test',
    'x.wild.test',
    'x.y.wild.test',
    'b.test',
  ]);
  return { servername, ...(label && asOptions(issued[label])) };
}
