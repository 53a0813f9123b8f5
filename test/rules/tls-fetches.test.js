import { X509Certificate } from 'node:crypto';
import https from 'node:https';
import test from 'ava';
import { entriesOf } from '#sidecar/net/tls/names.js';
import { startEngine } from '#support/engine.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startSyslog } from '#support/syslog.js';
import { getOverTls } from '#support/tls-files.js';

const authority = await Authority.create('mesh');
const api = await authority.issue({ commonName: 'api', names: ['127.0.0.1', 'spiffe://mesh/api'] });
const web = await authority.issue({
  commonName: 'web,OU=one,OU=two',
  names: ['https://web.example/', 'spiffe://mesh/web'],
});

/** Its origin speaks TLS, and answers with the Forwarded field. */
async function start(t, listener, tls = { ca: 'trust' }) {
  const origin = await listen(
    t,
    https.createServer(asOptions(api), ({ headers }, response) => response.end(headers.forwarded)),
  );
  const { push, portOf } = await startEngine(t);
  const served = {
    certificates: [{ secret: 'api' }],
    clientAuth: { ca: 'trust', optional: true },
    allowPlaintext: true,
  };
  await push({
    secrets: [
      { name: 'api', ...api },
      { name: 'trust', trustedCa: authority.pem },
    ],
    clusters: [{ name: 'app', transport: { tls } }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0', tls: served }],
        defaultCluster: 'app',
        ...listener,
      },
    ],
  });
  return portOf('in');
}

async function fetched(t, expressions, client, tls) {
  const httpResponse = expressions.map((text, at) => `set-header x-${at} "<%[${text}]>"`);
  const response = await getOverTls(await start(t, { httpResponse }, tls), client);
  const values = [...response.matchAll(/^x-\d+: <(.*)>/gm)].map(([, value]) => value);
  return Object.fromEntries(expressions.map((text, at) => [text, values[at]]));
}

test('the fetches tell of both handshakes and all three certificates', async (t) => {
  const certificate = new X509Certificate(web.certificateChain);
  const expected = {
    ssl_fc: '1',
    ssl_fc_protocol: 'TLSv1.2',
    ssl_fc_cipher: 'ECDHE-ECDSA-AES128-GCM-SHA256',
    ssl_fc_use_keysize: '128',
    ssl_fc_sni: 'api.example',
    ssl_fc_alpn: 'http/1.1',
    ssl_fc_has_crt: '1',
    ssl_fc_is_resumed: '0',
    'ssl_fc_unique_id,hex,length': '24',
    'ssl_fc_cipherlist_bin(1),bytes(0,2),hex': 'C02B',
    ssl_c_s_dn: '/CN=web/OU=one/OU=two',
    'ssl_c_s_dn(ou,-1)': 'two',
    'ssl_c_s_dn(OU)': 'one',
    'ssl_c_s_dn(,0,rfc2253)': 'OU=two,OU=one,CN=web',
    'ssl_c_i_dn(CN)': 'mesh',
    'ssl_c_serial,hex': certificate.serialNumber,
    'ssl_c_sha1,hex': certificate.fingerprint.replaceAll(':', ''),
    ssl_c_notafter: new Date(certificate.validTo).toISOString().replace(/^..|[-:T]|\.000/g, ''),
    ssl_c_version: '3',
    ssl_c_key_alg: 'id-ecPublicKey',
    ssl_c_sig_alg: 'ecdsa-with-SHA256',
    ssl_f_s_dn: '/CN=api',
    ssl_bc_protocol: 'TLSv1.3',
    ssl_s_uri: 'spiffe://mesh/api',
    bc_http_major: '1',
    fc_rcvd_proxy: '0',
  };
  const client = {
    ...asOptions(web),
    servername: 'api.example',
    ALPNProtocols: ['http/1.1'],
    maxVersion: 'TLSv1.2',
    ciphers: expected.ssl_fc_cipher,
  };
  t.deepEqual(await fetched(t, Object.keys(expected), client), expected);
});

test('a certificate that is absent or was not verified has no id', async (t) => {
  const expected = { ssl_c_used: '0', ssl_c_uri: '', ssl_s_uri: '', ssl_s_s_dn: '/CN=api' };
  t.deepEqual(await fetched(t, Object.keys(expected), {}, { verify: 'none' }), expected);
});

test('a rule admits by any URI name, and so refuses anonymous and plain clients', async (t) => {
  const port = await start(t, {
    httpRequest: ['deny unless { ssl_c_uri -m beg spiffe://mesh/w }'],
  });
  t.regex(await getOverTls(port, asOptions(web)), / 200 /);
  t.regex(await getOverTls(port, asOptions(api)), / 403 /);
  t.regex(await getOverTls(port), / 403 /);
  t.is((await send(port)).status, 403);
});

test('Forwarded and httpslog tell TLS from plain text', async (t) => {
  const syslog = await startSyslog(t);
  const log = { format: 'httpslog', targets: [{ address: syslog.address }] };
  const port = await start(t, { forwarded: { proto: true }, log });
  t.regex(await getOverTls(port, { servername: 'api.example' }), /proto=https$/);
  t.is((await send(port)).body, 'proto=http');
  t.regex(await syslog.next(), / in~ app\/a .* 0\/0{16}\/0\/0\/0 api.example\/TLSv1.3\/TLS_\w+/);
  t.regex(await syslog.next(), / in app\/a .* -\/-\/-/);
});

test('an escaped separator stays inside its entry of a name', (t) => {
  t.deepEqual(entriesOf('O=a\\, b \\+ CN=x\\0ACN=y\nCN=z + OU=w'), [
    ['O', 'a, b + CN=x\nCN=y'],
    ['CN', 'z'],
    ['OU', 'w'],
  ]);
});
