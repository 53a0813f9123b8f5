import https from 'node:https';
import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority, revoke } from '#support/pki.js';
import { startSidecar } from '#support/process.js';
import { getOverTls, handshake, pemOf, writeFiles } from '#support/tls-files.js';

const [authority, other] = [await Authority.create('mesh'), await Authority.create('other')];
const old = await authority.issue({ commonName: 'old', names: ['a.example'] });
const fresh = await authority.issue({ commonName: 'fresh', days: 30 });
const stranger = await other.issue({});

async function start(t) {
  const origin = await listen(
    t,
    https.createServer(asOptions(old), (_, response) => response.end()),
  );
  const folder = writeFiles(t, {
    'site.pem': pemOf(old),
    'ca.pem': authority.pem,
    'crl.pem': await revoke(authority),
    list: 'site.pem [alpn http/1.1] *.example !b.example\n',
    'haproxy.cfg': `global
        default-path config
      defaults
        mode http
      frontend in
        bind 127.0.0.1:0 name front ssl crt-list list verify optional ca-file ca.pem crl-file crl.pem
        http-request return status 200
      listen out
        bind 127.0.0.1:0
        default-server ssl verify none
        server s ${origin.address} no-ssl\n`,
  });
  const socket = join(folder, 'cli');
  const sidecar = await startSidecar(t, [
    '--config',
    join(folder, 'haproxy.cfg'),
    '--cli-socket',
    socket,
  ]);
  const { ask } = clientOf(socket);
  const give = (command, pem) => ask(`${command} <<\n${pem}`);
  return { sidecar, origin, ask, give, port: await sidecar.portOf('in') };
}

test('a certificate is replaced at its commit, and a mismatch leaves the old one', async (t) => {
  const { sidecar, ask, give, port } = await start(t);
  const daysLeft = async () => {
    const { body } = await sidecar.admin('/metrics');
    return Math.round(/certificate_expiry_seconds{secret="site.pem"} (.*)/.exec(body)[1] / 86_400);
  };
  t.is(await daysLeft(), 1);
  t.regex(await give('set ssl cert site.pem', fresh.certificateChain), /Transaction created/);
  t.regex(await ask('commit ssl cert site.pem'), /does not match the certificate\nFailed!/);
  t.regex(await give('set ssl cert site.pem', fresh.certificateChain), /Transaction created/);
  t.regex(await give('set ssl cert site.pem.key', fresh.privateKey), /Transaction updated/);
  t.is(await ask('show ssl cert'), '# transaction\n*site.pem\n# filename\nsite.pem\n\n');
  const pending = await ask('show ssl cert *site.pem');
  t.regex(pending, /Subject: \/CN=fresh/);
  t.like(await handshake(port), { name: 'old' });
  t.regex(await ask('commit ssl cert site.pem'), /Success!/);
  t.like(await handshake(port), { name: 'fresh' });
  t.is(await daysLeft(), 30);
  t.regex(await ask('del ssl cert site.pem'), /in use/);
  const shown = [
    pending,
    await ask('show ssl cert site.pem'),
    (await sidecar.admin('/config')).body,
  ];
  t.false([...shown, sidecar.output()].join().includes(fresh.privateKey.split('\n')[2]));
});

test('authorities and revocation lists are replaced, and an abort changes nothing', async (t) => {
  const { ask, give, port } = await start(t);
  await give('set ssl ca-file ca.pem', other.pem);
  t.regex(await ask('abort ssl ca-file ca.pem'), /aborted/);
  t.regex(await ask('commit ssl ca-file ca.pem'), /No ongoing transaction/);
  t.regex(await give('set ssl crl-file crl.pem', 'text\n'), /Invalid payload/);
  t.is(await getOverTls(port, asOptions(stranger)), '');
  await give('add ssl ca-file ca.pem', other.pem);
  await give('set ssl crl-file crl.pem', (await revoke(authority, old)) + (await revoke(other)));
  await ask('commit ssl ca-file ca.pem; commit ssl crl-file crl.pem');
  t.regex(await ask('show ssl ca-file'), /ca.pem - 2 certificate/);
  t.regex(await ask('show ssl crl-file crl.pem'), /Serial Number: 01[^]*#2:[^]*No Revoked/);
  t.regex(await getOverTls(port, asOptions(stranger)), / 200 /);
  t.is(await getOverTls(port, asOptions(old)), '');
});

test('a new CA file serves a new server, and can be deleted after it', async (t) => {
  const { sidecar, origin, ask, give } = await start(t);
  const add = `add server out/n ${origin.address} ssl ca-file trust sni str(a.example)`;
  t.regex(await ask(add), /"trust" is not loaded/);
  await ask('new ssl ca-file trust');
  t.regex(await ask('show ssl ca-file trust'), /Status: Empty/);
  await give('set ssl ca-file trust', authority.pem);
  await ask(`commit ssl ca-file trust; ${add}; enable server out/n; disable server out/s`);
  t.is((await send(await sidecar.portOf('out'))).status, 200);
  t.regex(await ask('del ssl ca-file trust'), /in use/);
  await ask('disable server out/n; del server out/n; del ssl ca-file trust');
  t.notRegex(await ask('show ssl ca-file'), /trust/);
});

test('set server ssl turns TLS on and off', async (t) => {
  const { sidecar, ask } = await start(t);
  const port = await sidecar.portOf('out');
  t.regex(await ask('set server out/s ssl on'), /updated/);
  t.is((await send(port)).status, 200);
  await ask('set server out/s ssl off');
  t.is((await send(port)).status, 502);
});

test('the lists and the served names are shown', async (t) => {
  const { ask } = await start(t);
  t.is(
    await ask('show ssl crt-list -n list'),
    '# list\nsite.pem:1 [alpn http/1.1] *.example !b.example\n\n',
  );
  t.regex(
    await ask('show ssl sni -f in'),
    /^in\/\S+haproxy.cfg:6\t\*.example\t!b.example \tecdsa\tsite.pem\t/m,
  );
  t.notRegex(await ask('show ssl sni -A'), /site.pem/);
  t.regex(await ask('show ssl sni -A -t 2d'), /site.pem/);
});

test('a line is added to a crt-list and deleted, and a bad one changes nothing', async (t) => {
  const { ask, give, port } = await start(t);
  const served = async () => (await handshake(port, { servername: 'new.test' })).name;
  t.regex(await ask('add ssl crt-list list new.pem'), /'new.pem' does not exist/);
  await ask('new ssl cert new.pem');
  await give('set ssl cert new.pem', pemOf(fresh));
  await ask('commit ssl cert new.pem');
  t.regex(await give('add ssl crt-list list', 'new.pem [ciphers none] new.test\n'), /cipher/);
  t.is(await served(), 'old');
  t.regex(await give('add ssl crt-list list', 'new.pem [alpn h2] new.test\n'), /Success!/);
  t.is(await served(), 'fresh');
  t.regex(await ask('add ssl crt-list list new.pem'), /Success!/);
  t.regex(await ask('show ssl crt-list -n list'), /new.pem:2 \[alpn h2] new.test\nnew.pem:3\n/);
  t.regex(await ask('del ssl crt-list list new.pem'), /several entries/);
  t.regex(await ask('del ssl crt-list list new.pem:2'), /deleted/);
  t.is(await served(), 'old');
  t.regex(await ask('del ssl crt-list list new.pem; del ssl cert new.pem'), /deleted.*deleted/s);
  t.regex(await ask('del ssl crt-list list site.pem'), /needs a certificate/);
  t.regex(await ask('show ssl crt-list list'), /site.pem/);
});
