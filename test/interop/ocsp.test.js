// OCSP stapling, with OpenSSL as the authority, the responder and the client.
import { execFile } from 'node:child_process';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { promisify } from 'node:util';
import test from 'ava';
import { clientOf, startWithCli } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen } from '#support/origin.js';
import { until } from '#support/wire.js';
import { startWorkers, meshOf } from '#support/workers.js';

/** A CA with a leaf, another leaf, and an appointed responder; and a second CA of the same name. */
async function createPki(t) {
  const folder = scratchFolder(t);
  const path = (name) => join(folder, name);
  const openssl = async (line) => {
    const running = promisify(execFile)('openssl', line.split(' '), { cwd: folder });
    running.child.stdin.end();
    return (await running).stdout;
  };
  const make = (name, subject, more = '') =>
    openssl(
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -keyout ${name}.key -out ${name}.crt -subj /CN=${subject} ${more}`.trim(),
    );
  const port = await freePort();
  await Promise.all([make('ca', 'ca'), make('stranger', 'ca')]);
  const byCa = '-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -set_serial';
  await Promise.all([
    make(
      'leaf',
      'leaf',
      `${byCa} 16 -addext authorityInfoAccess=OCSP;URI:http://127.0.0.1:${port}/`,
    ),
    make('other', 'other', `${byCa} 17`),
    make('signer', 'signer', `${byCa} 18 -addext extendedKeyUsage=OCSPSigning`),
  ]);
  const text = (...names) => names.map((name) => readFileSync(path(name), 'utf8')).join('');
  const setIndex = (state, date = '') =>
    writeFileSync(
      path('index'),
      `${state}\t491231000000Z\t${date}\t10\tunknown\t/CN=leaf\nV\t491231000000Z\t\t11\tunknown\t/CN=other\n`,
    );
  setIndex('V');
  const responder = (signer) =>
    `ocsp -index index -CA ca.crt -rsigner ${signer}.crt -rkey ${signer}.key`;
  const pki = {
    path,
    text,
    requests: 0,
    signer: 'signer',
    secret: {
      name: 'own',
      certificateChain: text('leaf.crt', 'ca.crt'),
      privateKey: text('leaf.key'),
    },
    revoke: () => setIndex('R', '240101000000Z'),
    forget: () => writeFileSync(path('index'), ''),
    async respond({ signer = 'ca', about = 'leaf', life = '-ndays 1' } = {}) {
      await openssl(`ocsp -issuer ca.crt -cert ${about}.crt -no_nonce -reqout question`);
      await openssl(`${responder(signer)} -reqin question -respout answer ${life}`.trim());
      return readFileSync(path('answer')).toString('base64');
    },
    /** OpenSSL's own server cannot be held to loopback, so this one hands it each request. */
    async serve() {
      const server = http.createServer(async (request, response) => {
        writeFileSync(path('asked'), Buffer.concat(await request.toArray()));
        await openssl(`${responder(pki.signer)} -reqin asked -respout said -nmin 60`);
        pki.requests++;
        response.end(readFileSync(path('said')));
      });
      await listen(t, server, { host: '127.0.0.1', port });
    },
    async stapled(tlsPort, version = '-tls1_3') {
      const report = await openssl(`s_client -connect 127.0.0.1:${tlsPort} -status ${version}`);
      return /Cert Status: (\w+)|OCSP response: (no response sent)/.exec(report).findLast(Boolean);
    },
  };
  return pki;
}

const BINDS = [{ address: '127.0.0.1:0', tls: { certificates: [{ secret: 'own' }] } }];

async function startWith(t, secret, options) {
  const proxy = await startWithCli(t, options);
  await proxy.push({ secrets: [secret], listeners: [{ name: 'secure', binds: BINDS }] });
  return { ...proxy, port: proxy.portOf('secure') };
}

test.serial('a response is not stapled once it has expired', async (t) => {
  const pki = await createPki(t);
  const secret = { ...pki.secret, ocsp: { response: await pki.respond() } };
  const { port, ask, push, messages } = await startWith(t, secret);
  t.is(await pki.stapled(port), 'good');
  const { now } = Date;
  t.teardown(() => (Date.now = now));
  Date.now = () => now() + 25 * 3_600_000;
  t.is(await pki.stapled(port), 'no response sent');
  t.regex(await ask('show ssl ocsp-response own'), /Stapled: no/);
  await push({ secrets: [{ ...secret, ocsp: { ...secret.ocsp, timeout: 1000 } }] });
  t.regex(messages.join('\n'), /its response is not stapled: it expired at/);
});

test('the CLI sets only a response that is the issuer’s word on the certificate', async (t) => {
  const pki = await createPki(t);
  const { port, ask } = await startWith(t, pki.secret);
  const set = async (response) => ask(`set ssl ocsp-response ${await response}`);
  t.regex(await set(pki.respond({ signer: 'stranger' })), /signed neither/);
  t.regex(await set(pki.respond({ signer: 'other' })), /signed neither/);
  t.regex(await set(pki.respond({ about: 'other' })), /for no certificate/);
  t.regex(await set(pki.respond({ life: '' })), /no time of next update/);
  t.regex(await set('AAAA'), /Unable to parse OCSP response/);
  const good = await pki.respond({ signer: 'signer' });
  const forged = Buffer.from(good, 'base64');
  forged[forged.indexOf('\x18\x0f20') + 15] ^= 1;
  t.regex(await set(forged.toString('base64')), /signed neither/);
  pki.forget();
  t.regex(await set(pki.respond()), /does not know the certificate/);
  t.is(await pki.stapled(port), 'no response sent');

  t.regex(
    await ask(`set ssl ocsp-response <<\n${good.replace(/.{64}(?=.)/g, '$&\n')}\n`),
    /updated/,
  );
  t.is(await pki.stapled(port), 'good');
  t.is(await pki.stapled(port, '-tls1_2'), 'good');
  const [, id] = /ID key : (\w+)/.exec(await ask('show ssl ocsp-response'));
  t.is((await ask(`show ssl ocsp-response base64 ${id}`)).trim(), good);
});

test('updates follow the responder, and a bad answer leaves the last good one', async (t) => {
  const pki = await createPki(t);
  await pki.serve();
  const clock = new ManualClock();
  const secret = { ...pki.secret, ocsp: { update: true } };
  const { port, ask, push, messages } = await startWith(t, secret, { clock });
  const after = (time, pattern) => {
    clock.advance(time);
    return until(() => messages.some((line) => pattern.test(line)));
  };
  await after(1, /certificate is good/);
  t.is(await pki.stapled(port), 'good');
  pki.signer = 'stranger';
  await after(31 * 60_000, /no new response: it is signed neither/);
  t.is(await pki.stapled(port), 'good');
  pki.signer = 'ca';
  pki.revoke();
  await after(61_000, /certificate is revoked/);
  t.is(await pki.stapled(port), 'revoked');
  t.is(pki.requests, 3);
  t.regex(await ask('show ssl ocsp-updates'), /\| own \|.*\| 2 \| 1 \| 1 \| Update successful/);

  const certificateChain = pki.text('other.crt', 'ca.crt');
  await push({ secrets: [{ ...secret, certificateChain, privateKey: pki.text('other.key') }] });
  t.is(await pki.stapled(port), 'no response sent');
});

test('workers staple what the main process has fetched, once its responder is there', async (t) => {
  const pki = await createPki(t);
  const mesh = meshOf([], { secrets: [{ ...pki.secret, ocsp: { update: true } }] });
  mesh.listeners.push({ name: 'secure', binds: BINDS });
  const workers = await startWorkers(t, mesh);
  const port = await workers.portOf('secure');
  await workers.printed(/no new response: .*ECONNREFUSED/);
  t.is(await pki.stapled(port), 'no response sent');
  await pki.serve();
  t.regex(await workers.ask('update ssl ocsp-response own'), /updated/);
  for (const { pid } of await workers.each()) {
    t.is(await pki.stapled(port), 'good');
    await workers.crash(pid);
  }
  t.is(await pki.stapled(port), 'good');
  t.is(pki.requests, 1);
});

test('haproxy.cfg: .ocsp and .issuer files are followed, and ocsp-update asks', async (t) => {
  const pki = await createPki(t);
  await pki.serve();
  const writeResponse = async () => {
    writeFileSync(pki.path('next'), Buffer.from(await pki.respond(), 'base64'));
    renameSync(pki.path('next'), pki.path('a.pem.ocsp'));
  };
  writeFileSync(pki.path('a.pem'), pki.text('leaf.crt', 'leaf.key'));
  writeFileSync(pki.path('a.pem.issuer'), pki.text('ca.crt'));
  writeFileSync(pki.path('b.pem'), pki.text('leaf.crt', 'ca.crt', 'leaf.key'));
  writeFileSync(pki.path('list'), `${pki.path('b.pem')} [ocsp-update on]\n`);
  await writeResponse();
  const { ports, printed } = await startConfig(
    t,
    'pillion',
    `global
      stats socket ${pki.path('cli')} level admin
      ocsp-update.maxdelay 600
    frontend in
      timeout client 5s
      bind 127.0.0.1:PORT_A ssl crt ${pki.path('a.pem')}
      bind 127.0.0.1:PORT_B ssl crt-list ${pki.path('list')}`,
  );
  const { ask } = clientOf(pki.path('cli'));
  t.is(await pki.stapled(ports.A), 'good');
  while (!/Update successful/.test(await ask('show ssl ocsp-updates'))) await pause(20);
  t.is(await pki.stapled(ports.B), 'good');
  pki.revoke();
  await writeResponse();
  await printed(/has been read again/);
  t.is(await pki.stapled(ports.A), 'revoked');
});
