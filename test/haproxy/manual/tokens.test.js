import crypto from 'node:crypto';
import test from 'ava';
import { check, serve } from '#support/manual.js';
import { send } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { pemOf } from '#support/tls-files.js';

const authority = await Authority.create('root');
const issued = { rsa: await authority.issue({ keyType: 'rsa' }), ec: await authority.issue({}) };
const keyOf = (type) => crypto.createPrivateKey(issued[type].privateKey);
const encode = (data) => Buffer.from(data).toString('base64url');
const bytesIn = (name) => Number(/A(\d{3})/.exec(name)[1]) / 8;
const fromHex = (digits) => Buffer.from(digits, 'hex');
const word = (number) => fromHex(number.toString(16).padStart(8, '0'));
const through = (cipher, data) => Buffer.concat([cipher.update(data), cipher.final()]);

function sealGcm(key, data, extra) {
  const iv = crypto.randomBytes(12);
  const cipher = crypto.createCipheriv(`aes-${key.length * 8}-gcm`, key, iv).setAAD(extra);
  return [iv, through(cipher, data), cipher.getAuthTag()];
}

function sealCbc(key, data, extra) {
  const [iv, half] = [crypto.randomBytes(16), key.length / 2];
  const text = through(crypto.createCipheriv(`aes-${half * 8}-cbc`, key.subarray(half), iv), data);
  const mac = crypto.createHmac(`sha${half * 16}`, key.subarray(0, half));
  mac.update(Buffer.concat([extra, iv, text, word(0), word(extra.length * 8)]));
  return [iv, text, mac.digest().subarray(0, half)];
}

function wrap(key, data) {
  const name = `id-aes${key.length * 8}-wrap`;
  return through(crypto.createCipheriv(name, key, Buffer.alloc(8, 0xa6)), data);
}

function agree(header, purpose, size) {
  const { publicKey, privateKey } = crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' });
  Object.assign(header, { epk: publicKey.export({ format: 'jwk' }), apu: encode('me') });
  const shared = crypto.diffieHellman({
    privateKey,
    publicKey: crypto.createPublicKey(keyOf('ec')),
  });
  const info = [word(purpose.length), Buffer.from(purpose), word(2), Buffer.from('me'), word(0)];
  const round = (number) =>
    crypto
      .createHash('sha256')
      .update(Buffer.concat([word(number), shared, ...info, word(size * 8)]))
      .digest();
  return Buffer.concat([round(1), round(2)]).subarray(0, size);
}

/** A token whose content is "hidden", and the secret of a symmetric algorithm. */
function encrypt(alg, enc) {
  const header = { alg, enc };
  const size = bytesIn(enc) * (enc.includes('CBC') ? 2 : 1);
  const key = alg === 'ECDH-ES' ? agree(header, enc, size) : crypto.randomBytes(size);
  const secret = alg.startsWith('A') ? crypto.randomBytes(bytesIn(alg)) : key;
  let wrapped = '';
  if (alg.startsWith('RSA')) {
    const oaepHash = alg.endsWith('256') ? 'sha256' : 'sha1';
    wrapped = crypto.publicEncrypt({ key: keyOf('rsa'), oaepHash }, key);
  } else if (alg.endsWith('GCMKW')) {
    const [iv, text, tag] = sealGcm(secret, key, Buffer.alloc(0));
    Object.assign(header, { iv: encode(iv), tag: encode(tag) });
    wrapped = text;
  } else if (alg.endsWith('KW')) {
    wrapped = wrap(alg.startsWith('A') ? secret : agree(header, alg, bytesIn(alg)), key);
  }
  const head = encode(JSON.stringify(header));
  const sealed = (enc.includes('CBC') ? sealCbc : sealGcm)(key, 'hidden', Buffer.from(head));
  return { token: [head, ...[wrapped, ...sealed].map(encode)].join('.'), secret };
}

async function start(t, global = '') {
  const { ports, ask } = await serve(
    t,
    `${global}
    crt-store
      crt-base DIR
      load crt rsa.pem jwt on alias rsa
      load crt ec.pem jwt on alias ec
      load crt public.pem jwt on alias public
      load crt closed.pem alias closed
    frontend in
      mode http
      timeout client 9s
      bind 127.0.0.1:PORT_in
      http-request set-var(txn.key) req.fhdr(key)
      http-request set-var(txn.out) hdr(token),jwt_decrypt_secret(txn.key) if { path /secret }
      http-request set-var(txn.out) hdr(token),jwt_decrypt_jwk(txn.key) if { path /jwk }
      http-request set-var(txn.out) hdr(token),jwt_decrypt_cert(txn.key) if { path /cert }
      http-request set-var(txn.out) hdr(token),jwt_verify_cert(RS256,txn.key) if { path /verify }
      http-request return content-type text/plain lf-string "%[var(txn.out,none)]"`,
    {
      'rsa.pem': pemOf(issued.rsa),
      'ec.pem': pemOf(issued.ec),
      'public.pem': issued.rsa.certificateChain,
      'closed.pem': pemOf(issued.rsa),
    },
  );
  const use = async (how, token, key) =>
    (await send(ports.in, { path: `/${how}`, headers: { token, key } })).body;
  return { use, ask };
}

const ENCRYPTIONS = [128, 192, 256].flatMap((bits) => [`A${bits}GCM`, `A${bits}CBC-HS${bits * 2}`]);

test('a token is decrypted by a secret, a JSON Web Key or a certificate, unless it was altered', async (t) => {
  const { use } = await start(t);
  const rows = [
    ...ENCRYPTIONS.map((enc) => ['dir', enc]),
    ...['A128KW', 'A192KW', 'A256KW', 'A128GCMKW', 'A192GCMKW', 'A256GCMKW'].map((alg) => [alg]),
    ['RSA-OAEP', 'A256GCM', 'rsa'],
    ['RSA-OAEP-256', 'A128CBC-HS256', 'rsa'],
    ['ECDH-ES', 'A128GCM', 'ec'],
    ['ECDH-ES', 'A256CBC-HS512', 'ec'],
    ['ECDH-ES+A128KW', 'A256GCM', 'ec'],
    ['ECDH-ES+A256KW', 'A128CBC-HS256', 'ec'],
  ];
  for (const [alg, enc = 'A128GCM', type] of rows) {
    const { token, secret } = encrypt(alg, enc);
    const jwk = (type ? keyOf(type) : crypto.createSecretKey(secret)).export({ format: 'jwk' });
    const [how, key] = type ? ['cert', `@/${type}`] : ['secret', secret.toString('base64')];
    t.is(await use(how, token, key), 'hidden', `${alg} ${enc}`);
    t.is(await use('jwk', token, JSON.stringify(jwk)), 'hidden', `${alg} ${enc} by a JWK`);
    const altered = token.replace(/[^.]+$/, (tag) => (tag[0] === 'A' ? 'B' : 'A') + tag.slice(1));
    t.is(await use(how, altered, key), 'none', `${alg} ${enc} altered`);
  }
  const { token } = encrypt('RSA-OAEP', 'A128GCM');
  for (const key of ['@/closed', '@/public', '@/ec', 'unknown'])
    t.is(await use('cert', token, key), 'none', key);
  t.is(await use('jwk', token, 'junk'), 'none');
});

test('the global lists turn algorithms off', async (t) => {
  const { use } = await start(t, 'jwt.decrypt_alg_list ALL:!dir\n jwt.decrypt_enc_list A128GCM');
  for (const [alg, enc, expected] of [
    ['A128KW', 'A128GCM', 'hidden'],
    ['dir', 'A128GCM', 'none'],
    ['A128KW', 'A256GCM', 'none'],
  ]) {
    const { token, secret } = encrypt(alg, enc);
    t.is(await use('secret', token, secret.toString('base64')), expected);
  }
  const text = 'global\n jwt.decrypt_alg_list ROT13\nfrontend in\n bind :1';
  t.regex((await check(t, text)).output, /ROT13/);
});

test('only a certificate with jwt on verifies a token', async (t) => {
  const { use, ask } = await start(t);
  const signed = `${encode('{"alg":"RS256"}')}.${encode('{}')}`;
  const token = `${signed}.${encode(crypto.sign('sha256', Buffer.from(signed), keyOf('rsa')))}`;
  const results = { rsa: '1', public: '1', ec: '0', closed: '-7', unknown: '-5' };
  for (const [name, result] of Object.entries(results))
    t.is(await use('verify', token, `@/${name}`), result, name);
  await ask('add ssl jwt @/closed; del ssl jwt @/rsa');
  t.is(await ask('show ssl jwt'), '# filename\n@/closed\n@/ec\n@/public\n\n');
  t.is(await use('verify', token, '@/closed'), '1');
  t.is(await use('verify', token, '@/rsa'), '-7');
});
