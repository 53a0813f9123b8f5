import { createPrivateKey, KeyObject, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import test from 'ava';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { getOverTls, handshake, pemOf } from '#support/tls-files.js';
import { Peer, until } from '#support/wire.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 9s\n timeout server 9s\n timeout connect 9s';
const authority = await Authority.create('root');
const issue = (commonName, names, keyType) => authority.issue({ commonName, names, keyType });
const rsa = await issue('rsa', ['a.test', 'x.wild.test'], 'rsa');
const ecdsa = await issue('ecdsa', ['a.test']);
const wild = await issue('wild', ['*.wild.test']);
const signerKey = KeyObject.from(authority.key).export({ type: 'pkcs8', format: 'pem' });
const ticketKeys = Array.from({ length: 5 }, () => randomBytes(48).toString('base64'));
const FILES = {
  'site.pem.rsa': pemOf(rsa),
  'site.pem.ecdsa': pemOf(ecdsa),
  'wild.pem': pemOf(wild),
  'ca.pem': authority.pem,
  'signer.pem': authority.pem + signerKey,
  'issuers/root.pem': authority.pem,
  'empty/.keep': '',
  'keys.old': `${ticketKeys.slice(0, 3).join('\n')}\n`,
  'keys.next': `${ticketKeys.slice(0, 4).join('\n')}\n`,
  'keys.far': `${ticketKeys.join('\n')}\n`,
};

const start = (t, lines, { global = '', files } = {}) =>
  serve(t, `crt-base DIR\n${global}\n${DEFAULTS}\n${lines}\n http-request return status 200`, {
    ...FILES,
    ...files,
  });

/** What a client has seen once its request is answered. */
async function visit(port, options) {
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  const seen = {};
  socket.on('session', (session) => (seen.session = session));
  const answer = new Peer(socket).write('GET / HTTP/1.0\r\n\r\n').rest();
  await once(socket, 'secureConnect');
  seen.resumed = socket.isSessionReused();
  seen.authorized = socket.authorized;
  seen.cipher = socket.getCipher().name;
  seen.leaf = socket.getPeerX509Certificate();
  await answer;
  return seen;
}

test.serial(
  'a certificate is chosen by the name, and by the keys that the client can take',
  async (t) => {
    const { ports } = await start(
      t,
      `crt-store
      load crt DIR/wild.pem alias short
    frontend in
      bind 127.0.0.1:PORT_bundle ssl crt site.pem crt @/short
      bind 127.0.0.1:PORT_list ssl crt-list DIR/list strict-sni
      bind 127.0.0.1:PORT_empty ssl crt DIR/empty strict-sni`,
      { files: { list: 'wild.pem *.wild.test !no.wild.test\n' } },
    );
    const clients = {
      any: {},
      rsaCiphers: { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256' },
      ecdsaCiphers: { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-ECDSA-AES128-GCM-SHA256' },
      rsaSignatures: { sigalgs: 'rsa_pss_rsae_sha256' },
    };
    for (const [bind, servername, client, expected] of [
      ['bundle', 'a.test', 'any', 'ecdsa'],
      ['bundle', 'a.test', 'rsaCiphers', 'rsa'],
      ['bundle', 'a.test', 'ecdsaCiphers', 'ecdsa'],
      ['bundle', 'a.test', 'rsaSignatures', 'rsa'],
      ['bundle', '', 'rsaCiphers', 'rsa'],
      ['bundle', 'other.test', 'any', 'ecdsa'],
      ['bundle', 'x.wild.test', 'any', 'wild'],
      ['bundle', 'x.wild.test', 'rsaCiphers', 'rsa'],
      ['list', 'yes.wild.test', 'any', 'wild'],
      ['list', 'no.wild.test', 'any', 'refused'],
      ['empty', 'a.test', 'any', 'refused'],
    ]) {
      const served = handshake(ports[bind], { servername, ...clients[client] });
      const { name } = await served.catch(() => ({ name: 'refused' }));
      t.is(name, expected, `${bind} ${servername} ${client}`);
    }
  },
);

test.serial(
  'a handshake goes on without a common protocol, and favours a client that wants ChaCha20',
  async (t) => {
    const { ports } = await start(
      t,
      `frontend in
      bind 127.0.0.1:PORT_usual ssl crt wild.pem
      bind 127.0.0.1:PORT_npn ssl crt wild.pem npn http/1.1`,
    );
    t.like(await handshake(ports.usual, { ALPNProtocols: ['other'] }), { alpn: false });
    t.like(await handshake(ports.npn, { ALPNProtocols: ['h2'] }), { alpn: false });
    const ciphers = 'ECDHE-ECDSA-CHACHA20-POLY1305:ECDHE-ECDSA-AES128-GCM-SHA256';
    t.regex((await visit(ports.usual, { maxVersion: 'TLSv1.2', ciphers })).cipher, /CHACHA20/);
  },
);

test.serial(
  'a certificate is generated for a name that has none, and is kept while there is room',
  async (t) => {
    const { ports } = await start(
      t,
      'frontend in\n bind 127.0.0.1:PORT_in ssl crt wild.pem generate-certificates ca-sign-file DIR/signer.pem',
      { global: 'tune.ssl.ssl-ctx-cache-size 2' },
    );
    const ask = (servername) => visit(ports.in, { servername, ca: authority.pem });
    const first = await ask('one.test');
    t.true(first.authorized);
    t.is(first.leaf.subject, 'CN=root\nCN=one.test');
    t.is((await ask('one.test')).leaf.serialNumber, first.leaf.serialNumber);
    for (const name of ['two.test', 'three.test', 'four.test'])
      t.true((await ask(name)).authorized);
    t.not((await ask('one.test')).leaf.serialNumber, first.leaf.serialNumber);
    for (const name of ['a.wild.test', '']) t.is((await ask(name)).leaf.subject, 'CN=wild');
  },
);

testOnPillion('ca-sign-pass opens the key that signs', async (t) => {
  const options = { type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'sesame' };
  const files = { locked: authority.pem + createPrivateKey(signerKey).export(options) };
  const bind = 'ssl crt DIR/wild.pem generate-certificates ca-sign-file DIR/locked ca-sign-pass';
  const { ports } = await start(t, `frontend in\n bind 127.0.0.1:PORT_in ${bind} sesame`, {
    files,
  });
  t.true((await visit(ports.in, { servername: 'one.test', ca: authority.pem })).authorized);
  const { output } = await check(t, `frontend in\n bind :1 ${bind} guess`, { ...FILES, ...files });
  t.regex(output, /does not open the key/);
});

test.serial(
  'sessions resume under the ticket keys of a file, or by their ids without tickets',
  async (t) => {
    const { ports } = await start(
      t,
      `frontend in
      bind 127.0.0.1:PORT_old ssl crt wild.pem tls-ticket-keys DIR/keys.old
      bind 127.0.0.1:PORT_next ssl crt wild.pem tls-ticket-keys DIR/keys.next
      bind 127.0.0.1:PORT_far ssl crt wild.pem tls-ticket-keys DIR/keys.far
      bind 127.0.0.1:PORT_ids ssl crt wild.pem no-tls-tickets`,
    );
    for (const [maxVersion, from, to, resumed] of [
      ['TLSv1.2', 'old', 'next', true],
      ['TLSv1.3', 'old', 'next', true],
      ['TLSv1.3', 'next', 'old', true],
      ['TLSv1.3', 'old', 'far', false],
      ['TLSv1.2', 'ids', 'ids', true],
    ]) {
      const { session } = await visit(ports[from], { maxVersion });
      t.like(await visit(ports[to], { maxVersion, session }), { resumed }, `${from} ${to}`);
    }
  },
);

testOnPillion('the oldest session leaves a cache that is full', async (t) => {
  const bind = 'frontend in\n bind 127.0.0.1:PORT_in ssl crt wild.pem no-tls-tickets';
  const { ports } = await start(t, bind, { global: 'tune.ssl.cachesize 1' });
  const resume = ({ session }) => visit(ports.in, { maxVersion: 'TLSv1.2', session });
  const [first, second] = [await resume({}), await resume({})];
  t.like(await resume(second), { resumed: true });
  t.like(await resume(first), { resumed: false });
});

testOnPillion('a ticket is of no use on a bind that trusts other clients', async (t) => {
  const bind = 'ssl crt wild.pem tls-ticket-keys DIR/keys.old verify required ca-file';
  const { ports } = await start(
    t,
    `frontend in
      bind 127.0.0.1:PORT_ours ${bind} DIR/ca.pem
      bind 127.0.0.1:PORT_theirs ${bind} DIR/other.pem`,
    { files: { 'other.pem': (await Authority.create('other')).pem } },
  );
  const { session } = await visit(ports.ours, asOptions(ecdsa));
  t.regex(await getOverTls(ports.ours, { session }), / 200 /);
  t.is(await getOverTls(ports.theirs, { session }), '');
});

testOnPillion('a chain is completed from a folder, and its root can be kept back', async (t) => {
  const bind = 'frontend in\n bind 127.0.0.1:PORT_in ssl crt wild.pem';
  for (const [global, issuer] of [
    ['issuers-chain-path DIR/issuers', 'CN=root'],
    ['issuers-chain-path DIR/issuers\n ssl-skip-self-issued-ca', undefined],
  ]) {
    const { ports } = await start(t, bind, { global });
    t.is((await visit(ports.in)).leaf.issuerCertificate?.subject, issuer);
  }
});

test.serial('a crt-store makes a stand-in certificate', async (t) => {
  const { ports } = await start(
    t,
    `crt-store s
      load crt none generate-dummy on keytype ECDSA curves P-256
    frontend in
      bind 127.0.0.1:PORT_in ssl crt @s/none`,
  );
  t.like(await handshake(ports.in), { name: 'expired' });
});

test.serial("a NetScaler's header gives the client's address, in each of its forms", async (t) => {
  const { ports } = await start(
    t,
    `frontend in
      bind 127.0.0.1:PORT_always accept-netscaler-cip 66
      bind 127.0.0.1:PORT_ruled
      tcp-request connection expect-netscaler-cip layer4 if { dst_port PORT_ruled }
      http-request return content-type text/plain lf-string "%[src]:%[src_port] %[dst]:%[dst_port]"`,
  );
  const tcp = '00070009'.padEnd(40, '0');
  const v4 = `45000028000000004006000001020304 05060708 ${tcp}`;
  const v6 = `6000000000140640 ${'1'.padStart(32, '0')} ${'2'.padStart(32, '0')} ${tcp}`;
  for (const [bind, header, expected] of [
    ['always', `00000042 00000028 ${v4}`, '1.2.3.4:7 5.6.7.8:9'],
    ['always', `00000042 00000034 0001 0028 ${v4}`, '1.2.3.4:7 5.6.7.8:9'],
    ['always', `00000042 00000048 0001 003c ${v6}`, '::1:7 ::2:9'],
    ['always', `00000043 00000028 ${v4}`, ''],
    ['always', `00000042 00000028 ${v4.replace('4006', '4011')}`, ''],
    ['ruled', `00000000 00000028 ${v4}`, '1.2.3.4:7 5.6.7.8:9'],
  ]) {
    const bytes = Buffer.from(header.replaceAll(' ', ''), 'hex');
    const peer = new Peer(net.connect(ports[bind], '127.0.0.1'));
    const answer = await peer
      .write(Buffer.concat([bytes, Buffer.from('GET / HTTP/1.0\r\n\r\n')]))
      .rest();
    t.is(answer.split('\r\n\r\n').at(-1), expected, header);
  }
});

test.serial(
  "fetches name the client's ciphers and its root, and the curve of a server",
  async (t) => {
    const { ports } = await serve(
      t,
      `tune.ssl.capture-buffer-size 200
    ${DEFAULTS}
    listen in
      bind 127.0.0.1:PORT_in ssl crt DIR/wild.pem verify required ca-file DIR/ca.pem
      http-response set-header seen "%[ssl_fc_cipherlist_str,field(1,\\',\\')] %[ssl_c_r_dn(CN)] %[ssl_bc_curve] %[ssl_fc_early_rcvd]"
      http-response set-header hashes "%[ssl_fc_cipherlist_xxh] %[ssl_fc_cipherlist_bin,xxh64]"
      server s 127.0.0.1:PORT_out ssl verify none curves secp384r1
    frontend out
      bind 127.0.0.1:PORT_out ssl crt DIR/wild.pem
      http-request return status 200`,
      FILES,
    );
    const ciphers = 'ECDHE-ECDSA-AES128-GCM-SHA256';
    const answer = await getOverTls(ports.in, {
      ...asOptions(ecdsa),
      maxVersion: 'TLSv1.2',
      ciphers,
    });
    t.regex(answer, RegExp(`seen: ${ciphers} root secp384r1 0\r`));
    t.regex(answer, /hashes: (-?\d+) \1\r/);
  },
);

testOnPillion(
  'maxsslconn refuses one connection more, and maxsslrate lets each in at its turn',
  async (t) => {
    const bind = 'frontend in\n bind 127.0.0.1:PORT_in ssl crt wild.pem';
    const few = await start(t, bind, { global: 'maxsslconn 1' });
    const held = tls.connect({ host: '127.0.0.1', port: few.ports.in, rejectUnauthorized: false });
    await once(held, 'secureConnect');
    await t.throwsAsync(handshake(few.ports.in));
    held.destroy();
    await until(() => handshake(few.ports.in).catch(() => false));

    const slow = await start(t, bind, { global: 'maxsslrate 4' });
    const began = performance.now();
    const answers = await Promise.all(Array.from({ length: 6 }, () => getOverTls(slow.ports.in)));
    for (const answer of answers) t.regex(answer, / 200 /);
    t.true(performance.now() - began > 200);
  },
);

test.serial('the ssl commands answer in the words that scripts expect', async (t) => {
  const { ask, folder } = await start(
    t,
    `frontend in
      bind 127.0.0.1:PORT_in ssl crt-list DIR/list ca-file DIR/ca.pem verify optional tls-ticket-keys DIR/keys.old`,
    { files: { list: 'wild.pem\nwild.pem b.test\n' } },
  );
  for (const [command, expected] of [
    ['commit ssl cert x', "No ongoing transaction! !\nCan't commit x!"],
    ['new ssl cert DIR/wild.pem', "Certificate 'DIR/wild.pem' already exists!"],
    ['del ssl cert x', "Can't remove the certificate: certificate 'x' doesn't exist!"],
    ['new ssl ca-file more', "New CA file created 'more'!"],
    ['set ssl ca-file more <<\njunk\n', "Invalid payload\nCan't update more!"],
    [`set ssl ca-file more <<\n${authority.pem}`, 'transaction created for CA more!'],
    ['show ssl ca-file *more:1', /^Filename: \*more\nStatus: Uncommitted\n \nCertificate #1:\n/],
    ['commit ssl ca-file more', 'Committing more\nSuccess!'],
    ['del ssl ca-file more', "CA file 'more' deleted!"],
    ['del ssl crt-list DIR/list DIR/wild.pem', /in several entries.* \(1, 2\)!/],
    ['show ssl sni', /\tb.test\t-\tecdsa\t.*\n.*\t\*\t-\t.*\n.*\t\*.wild.test\t/s],
    ['show tls-keys', '# id (file)\n0 (DIR/keys.old)'],
    ['set ssl tls-key #0 abcd', "'set ssl tls-key' received a key of wrong size."],
    [`set ssl tls-key #0 ${ticketKeys[3]}`, 'TLS ticket key updated!'],
  ]) {
    const answer = (await ask(command.replace(/\bDIR\//g, `${folder}/`))).replaceAll(folder, 'DIR');
    if (typeof expected === 'string') t.is(answer, `${expected}\n\n`);
    else t.regex(answer, expected);
  }
});

test.serial('verifyhost counts only where no name is asked for', async (t) => {
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    listen in
      bind 127.0.0.1:PORT_in
      retries 0
      http-reuse never
      server s 127.0.0.1:PORT_out ssl ca-file DIR/ca.pem sni req.hdr(name) verifyhost wrong.test
    frontend out
      bind 127.0.0.1:PORT_out ssl crt DIR/site.pem.ecdsa
      http-request return status 200`,
    FILES,
  );
  t.like(await send(ports.in), { status: 503 });
  t.like(await send(ports.in, { headers: { name: 'a.test' } }), { status: 200 });
});
