import https from 'node:https';
import { join } from 'node:path';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { toYaml } from '#sidecar/config/yaml.js';
import { startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { getOverTls, handshake, pemOf, writeFiles } from '#support/tls-files.js';

const authority = await Authority.create('mesh');
const issue = (commonName, more) =>
  authority.issue({ commonName, names: [`${commonName}.example`], ...more });
const [a, b, c, gone] = await Promise.all(['a', 'b', 'c', 'gone'].map((name) => issue(name)));
const rsa = await issue('rsa', { keyType: 'rsa' });
const FILES = {
  'ca.pem': authority.pem,
  'crl.pem': await revoke(authority, gone),
  'a.pem': pemOf(a),
  'more/b.crt': b.certificateChain,
  'more/b.crt.key': b.privateKey,
  'more/c.pem': pemOf(c),
  'more/.hidden': 'no certificate',
  'both.ecdsa': pemOf(a),
  'both.rsa': pemOf(rsa),
};
const START = `global
  crt-base DIR
  key-base DIR
  ca-base DIR
defaults
  mode http
`;
const FRONT = 'frontend in\n http-request return status 200\n bind 127.0.0.1:0';

async function load(t, text, files) {
  const folder = writeFiles(t, { ...FILES, ...files, 'haproxy.cfg': `${START}${text}\n` });
  return loadChecked([join(folder, 'haproxy.cfg')], 'whole');
}

/** Runs it by way of its YAML, and returns the port of "in". */
async function serve(t, text, files) {
  const { resources, problems } = await load(t, text, files);
  t.deepEqual(problems, []);
  const yaml = toYaml(resources);
  t.notRegex(yaml, /BEGIN/);
  const { engine, portOf } = await startEngine(t);
  const converted = await loadChecked([scratchFile(t, yaml)], 'whole');
  t.deepEqual(await engine.apply({ source: 'file', put: converted.resources }), []);
  return portOf('in');
}

async function namesServed(port, ...asked) {
  const all = await Promise.all(asked.map((servername) => handshake(port, { servername })));
  return all.map(({ name }) => name);
}

test('crt takes files, folders and keys beside them, and the first is the default', async (t) => {
  const port = await serve(t, `${FRONT} ssl crt a.pem crt more`);
  t.deepEqual(await namesServed(port, 'b.example', 'c.example', 'other'), ['b', 'c', 'a']);
  t.like(await handshake(port, { ALPNProtocols: ['h2'] }), { alpn: 'h2' });
});

const ONLY_RSA = { sigalgs: 'rsa_pss_rsae_sha256' };
for (const certificates of ['crt both', 'crt a.pem default-crt both.rsa']) {
  test(`"${certificates}" has a default for each type of key`, async (t) => {
    const port = await serve(t, `${FRONT} ssl ${certificates}`);
    t.like(
      [await handshake(port), await handshake(port, ONLY_RSA)],
      [{ name: 'a' }, { name: 'rsa' }],
    );
  });
}

test('the lines of a crt-list have filters, and options over those of the bind', async (t) => {
  const port = await serve(
    t,
    `${FRONT} ssl crt-list DIR/list no-alpn verify required ca-file ca.pem`,
    {
      list: '# ours\na.pem\n\nmore/b.crt [verify none alpn http/1.1 ssl-max-ver TLSv1.2] *.shop !pay.shop\n',
    },
  );
  t.deepEqual(await namesServed(port, 'www.shop', 'pay.shop', 'b.example'), ['b', 'a', 'a']);
  const ALPNProtocols = ['http/1.1'];
  t.like(await handshake(port, { servername: 'www.shop', ALPNProtocols }), {
    alpn: 'http/1.1',
    version: 'TLSv1.2',
  });
  t.like(await handshake(port, { ALPNProtocols }), { alpn: false, version: 'TLSv1.3' });
  t.regex(await getOverTls(port, { servername: 'www.shop' }), / 200 /);
  t.is(await getOverTls(port), '');
});

test('ssl-f-use serves what a crt-store has loaded, and global options hold', async (t) => {
  const port = await serve(
    t,
    `${FRONT} ssl
       ssl-f-use crt @site/main
     crt-store site
       load crt more/b.crt key more/b.crt.key alias main
     global
       tune.ssl.cachesize 100
       ssl-default-bind-options no-sslv3 no-tlsv13 strict-sni`,
  );
  t.like(await handshake(port, { servername: 'b.example' }), { name: 'b', version: 'TLSv1.2' });
  await t.throwsAsync(handshake(port, { servername: 'other' }), { message: /unrecognized name/ });
});

test('verify optional lets in a client with no certificate, but not a revoked one', async (t) => {
  const port = await serve(
    t,
    `${FRONT} ssl crt a.pem verify optional ca-file ca.pem crl-file crl.pem`,
  );
  t.regex(await getOverTls(port), / 200 /);
  t.regex(await getOverTls(port, asOptions(b)), / 200 /);
  t.is(await getOverTls(port, asOptions(gone)), '');
});

for (const [options, host, expected] of [
  ['', 'a.example:80', 'a.example false b'],
  ['', 'other.example', 503],
  ['no-sni-auto alpn http/1.1', 'other.example', 'false http/1.1 b'],
  ['no-sni-auto verifyhost other.example', 'a.example', 503],
  ['sni str(a.example)', 'other.example', 'a.example false b'],
  ['verify none', '127.0.0.1', 'false false b'],
  ['no-ssl', 'a.example', 502],
]) {
  test(`a server with "${options}" and the host ${host} gives ${expected}`, async (t) => {
    const server = https.createServer(
      { ...asOptions(a), ca: authority.pem, requestCert: true },
      ({ socket }, response) =>
        response.end(
          `${socket.servername} ${socket.alpnProtocol} ${socket.getPeerCertificate().subject.CN}`,
        ),
    );
    const { address } = await listen(t, server);
    const port = await serve(
      t,
      `listen in
         bind 127.0.0.1:0
         retries 0
         default-server ssl ca-file ca.pem crt more/b.crt
         server s ${address.replace('127.0.0.1', 'localhost')} ${options}`,
    );
    const { status, body } = await send(port, { headers: { host } });
    t.is(status === 200 ? body : status, expected);
  });
}

for (const [text, problem] of [
  [`${FRONT} ssl`, /cfg:9 .*needs a certificate/],
  [`${FRONT} ssl crt none.pem`, /cfg:9 .*there is no file .*none.pem/],
  [`${FRONT} ssl crt ca.pem`, /no private key in .*ca.pem, nor in .*ca.pem.key/],
  [`${FRONT} ssl crt mixed.pem`, /cfg:9 .*does not match the certificate/],
  [`${FRONT} ssl crt a.pem verify required`, /needs a ca-file/],
  [`${FRONT} ssl crt a.pem no-ca-names`, /unsupported keyword "no-ca-names"/],
  [`${FRONT} ssl crt a.pem no-tlsv10 no-tlsv11 no-tlsv12 no-tlsv13`, /every version/],
  [`${FRONT} ssl crt @site/x`, /no crt-store has loaded "@site\/x"/],
  [`${FRONT} ssl crt-list DIR/list`, /list:2: .*"ech"/],
  ['backend b\n server s 127.0.0.1:1 ssl', /cfg:8 .*needs a ca-file/],
  ['backend b\n mode log\n server s udp@127.0.0.1:1 ssl verify none', /needs a stream/],
  ['log-forward f\n bind 127.0.0.1:1 ssl', /only the bind of a frontend/],
]) {
  test(`refuses ${text.split('\n').at(-1)}`, async (t) => {
    const files = {
      list: 'a.pem\na.pem [ech h2]\n',
      'mixed.pem': a.certificateChain + b.privateKey,
    };
    t.regex((await load(t, text, files)).problems.join('\n'), problem);
  });
}
