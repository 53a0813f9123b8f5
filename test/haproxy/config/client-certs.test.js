import { createHash, getDiffieHellman, X509Certificate } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { parseProxyHeader, TlvType } from '#sidecar/net/proxy-protocol.js';
import { listen } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { startSidecar } from '#support/process.js';
import { getOverTls, handshake, pemOf, writeFiles } from '#support/tls-files.js';
import { GET, Peer } from '#support/wire.js';

const [ours, partner, namesake] = await Promise.all(
  ['mesh', 'partner', 'mesh'].map((name) => Authority.create(name)),
);
const [good, expired, revoked] = await Promise.all([1, -1, 1].map((days) => ours.issue({ days })));
const [forged, forgedExpired] = await Promise.all([1, -1].map((days) => namesake.issue({ days })));
const ofPartner = await partner.issue({});
const withRoot = (issued, { pem }) => ({
  ...issued,
  certificateChain: issued.certificateChain + pem,
});

/** A sequence of the 2048-bit prime of RFC 3526 and the generator 2. */
const dhParameters = Buffer.concat([
  Buffer.from('308201080282010100', 'hex'),
  getDiffieHellman('modp14').getPrime(),
  Buffer.from('020102', 'hex'),
]).toString('base64');

const files = {
  'site.pem': pemOf(await ours.issue({ keyType: 'rsa' })),
  'ca.pem': ours.pem,
  'partner.pem': partner.pem,
  'crl.pem': await revoke(ours, revoked),
  'dh.pem': `-----BEGIN DH PARAMETERS-----\n${dhParameters.replace(/.{64}/g, '$&\n')}\n-----END DH PARAMETERS-----\n`,
};

function configOf(t, options, format = '-', global = '') {
  const text = `global\n default-path config\n ${global}
    frontend in\n mode http\n log stdout format raw local0
      error-log-format "fault %[fc_err] %[fc_err_str]: %[ssl_fc_err_str]"
      bind 127.0.0.1:0 ssl crt site.pem ${options}
      http-request return status 200 hdr x "${format}"\n`;
  return join(writeFiles(t, { ...files, 'haproxy.cfg': text }), 'haproxy.cfg');
}

/** `ask` gives the format's text for each client, or null for one that is refused. */
async function start(t, ...config) {
  const sidecar = await startSidecar(t, ['--config', configOf(t, ...config)]);
  const port = await sidecar.portOf('in');
  const askOne = async (issued, options) =>
    /x: (.*)\r/.exec(await getOverTls(port, { ...asOptions(issued), ...options }))?.[1] ?? null;
  const ask = (...clients) => Promise.all(clients.map((client) => askOne(client)));
  return { sidecar, port, ask, askOne };
}

const VERDICT = '%[ssl_c_verify],%[ssl_c_err],%[ssl_c_ca_err]';
const VERIFY = 'verify required ca-file ca.pem';

test('an ignored expiry lets in no forgery, and a rule can see it', async (t) => {
  const { ask } = await start(t, `${VERIFY} crt-ignore-err 10 ca-verify-file partner.pem`, VERDICT);
  t.deepEqual(await ask(good, ofPartner, expired), ['0,0,0', '0,0,0', '10,10,0']);
  t.deepEqual(await ask(forged, forgedExpired, withRoot(forgedExpired, namesake)), [
    null,
    null,
    null,
  ]);
});

test("crt-ignore-err all is for the client's own certificate, and ca-ignore-err for the rest", async (t) => {
  const stranger = withRoot(ofPartner, partner);
  const own = await start(t, `${VERIFY} crl-file crl.pem crt-ignore-err all`, VERDICT);
  t.deepEqual(await own.ask(good, revoked), ['0,0,0', '23,23,0']);
  const plain = await start(t, `${VERIFY} crt-ignore-err all`, VERDICT);
  t.deepEqual(await plain.ask(ofPartner, stranger), ['21,20,0', null]);
  const chain = await start(t, `${VERIFY} ca-ignore-err all`, VERDICT);
  t.deepEqual(await chain.ask(stranger, expired), ['19,0,19', null]);
});

test('what cannot be ignored safely is refused', async (t) => {
  const faultOf = async (options) =>
    (await loadChecked([configOf(t, options)], 'whole')).problems.join();
  t.regex(await faultOf(`${VERIFY} crt-ignore-err 10,23`), /error 23 cannot be ignored alone/);
  t.regex(await faultOf(`${VERIFY} crl-file crl.pem crt-ignore-err 10`), /hide a revocation/);
});

test("rules read the client's chain, the session's id and the certificate's name", async (t) => {
  const format =
    '%[ssl_c_chain_der,sha1,hex],%[ssl_fc_session_id,hex,length],%[ssl_fc_crtname],%[ssl_fc_client_random,hex,length]';
  const { askOne } = await start(t, `${VERIFY} no-tls-tickets`, format);
  const digest = createHash('sha1').update(new X509Certificate(ours.pem).raw).digest('hex');
  t.is(
    await askOne(withRoot(good, ours), { maxVersion: 'TLSv1.2' }),
    `${digest.toUpperCase()},64,site.pem,64`,
  );
});

test('DHE is offered with ssl-dh-param-file, and a failed handshake is logged with its cause', async (t) => {
  const client = { maxVersion: 'TLSv1.2', ciphers: 'DHE-RSA-AES128-GCM-SHA256' };
  const [able, unable] = await Promise.all([
    start(t, `ciphers ${client.ciphers}`, '-', 'ssl-dh-param-file dh.pem'),
    start(t, 'ciphers ECDHE-RSA-AES128-GCM-SHA256'),
  ]);
  t.like(await handshake(able.port, client), { version: 'TLSv1.2' });
  await t.throwsAsync(handshake(unable.port, client));
  await unable.sidecar.printed(/fault 34 SSL handshake failure: .*SSL routines::no shared cipher/);
  await new Peer(net.connect(able.port, '127.0.0.1')).write(GET).rest();
  await able.sidecar.printed(/fault 34 .*SSL routines::http request/);
});

test('a PROXY header tells the server of a fault that was ignored', async (t) => {
  const heard = new EventEmitter();
  const origin = await listen(
    t,
    net.createServer((socket) =>
      socket.once('data', (bytes) => {
        heard.emit('header', bytes);
        socket.end();
      }),
    ),
  );
  const text = `global\n default-path config\n listen in
    bind 127.0.0.1:0 ssl crt site.pem ${VERIFY} crt-ignore-err all
    server a ${origin.address} send-proxy-v2-ssl\n`;
  const folder = writeFiles(t, { ...files, 'haproxy.cfg': text });
  const port = await (
    await startSidecar(t, ['--config', join(folder, 'haproxy.cfg')])
  ).portOf('in');
  for (const [client, code] of [
    [good, 0],
    [expired, 10],
  ]) {
    const [[bytes]] = await Promise.all([
      once(heard, 'header'),
      getOverTls(port, asOptions(client)),
    ]);
    const { tlvs } = parseProxyHeader(bytes).header;
    t.is(tlvs.find(([type]) => type === TlvType.Ssl)[1].readUInt32BE(1), code);
  }
});
