// ACME against Pebble, which really validates, with its DNS server. All of it is on loopback.
import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import tls from 'node:tls';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { startEngine } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { freePort, send } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startProgram, startSidecar } from '#support/process.js';
import { writeFiles } from '#support/tls-files.js';
import { Peer } from '#support/wire.js';

async function eventually(condition) {
  while (!(await condition().catch(() => false))) await pause(20);
}

async function startPebble(t, settings = {}) {
  const ports = [];
  while (ports.length < 4) ports.push(await freePort());
  const [port, httpPort, dnsPort, dnsAdmin] = ports;
  const authority = await Authority.create('directory');
  const own = await authority.issue({ names: ['127.0.0.1'] });
  const folder = writeFiles(t, {
    crt: own.certificateChain,
    key: own.privateKey,
    ca: authority.pem,
  });
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    certificate: join(folder, 'crt'),
    privateKey: join(folder, 'key'),
    httpPort,
    ...settings,
  };
  const dns = `127.0.0.1:${dnsPort}`;
  startProgram(t, [
    'pebble-challtestsrv',
    ...['-http01=', '-https01=', '-tlsalpn01=', '-defaultIPv6='],
    ...[`-dns01=${dns}`, `-management=127.0.0.1:${dnsAdmin}`],
  ]);
  const config = scratchFile(t, JSON.stringify({ pebble }), 'pebble.json');
  const running = startProgram(t, ['pebble', '-config', config, '-dnsserver', dns], {
    PEBBLE_VA_NOSLEEP: '1',
    PEBBLE_WFE_NONCEREJECT: '5',
  });
  await eventually(() => send(dnsAdmin));
  await eventually(() => send(port));
  const directory = `https://127.0.0.1:${port}/dir`;
  return {
    ...running,
    httpPort,
    dnsAdmin,
    caFile: join(folder, 'ca'),
    acme: { directory, directoryCa: authority.pem, domains: ['shop.test', 'www.shop.test'] },
  };
}

async function connect(port) {
  const options = { host: '127.0.0.1', port, servername: 'shop.test', rejectUnauthorized: false };
  const socket = tls.connect(options);
  await once(socket, 'secureConnect');
  return { socket, certificate: socket.getPeerX509Certificate() };
}

async function served(port) {
  const { socket, certificate } = await connect(port);
  socket.destroy();
  return certificate;
}

function meshOf(acme, httpPort = 0) {
  const certificates = [{ secret: 'shop' }];
  return {
    secrets: [{ name: 'shop', acme }],
    listeners: [
      { name: 'plain', binds: [{ address: `127.0.0.1:${httpPort}` }], httpRequest: ['deny'] },
      {
        name: 'secure',
        binds: [{ address: '127.0.0.1:0', tls: { certificates } }],
        httpRequest: ['return status 200 content-type text/plain string hello'],
      },
    ],
  };
}

async function run(t, mesh, args = []) {
  const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const cli = `${file}.cli`;
  const sidecar = await startSidecar(t, ['--config', file, '--cli-socket', cli, ...args]);
  return { ...sidecar, ...clientOf(cli), port: await sidecar.portOf('secure') };
}

/** Resolves at that many outcomes, all of which must be good. */
async function issued(t, { printed }, count = 1) {
  const [lines] = await printed(RegExp(`([^]*?has (a|no) new certificate.*\\n){${count}}`));
  t.notRegex(lines, /has no new/);
}

for (const workers of [[], ['--workers', '2']]) {
  test(`http-01 issues, renews without closing a connection, and outlives a restart ${workers.join(' ')}`, async (t) => {
    const pebble = await startPebble(t);
    const state = scratchFolder(t);
    const mesh = meshOf(pebble.acme, pebble.httpPort);
    const args = ['--state-dir', state, '--drain-delay', '0s', ...workers];
    const sidecar = await run(t, mesh, args);
    await issued(t, sidecar);
    const { socket, certificate: first } = await connect(sidecar.port);
    t.regex(first.issuer, /Pebble/);
    t.is(first.checkHost('www.shop.test'), 'www.shop.test');
    t.is((await send(pebble.httpPort, { path: '/.well-known/acme-challenge/x' })).status, 403);

    t.regex(await sidecar.ask('acme renew shop; acme renew shop'), /has begun[^]*running already/);
    await issued(t, sidecar, 2);
    const second = await served(sidecar.port);
    t.not(second.serialNumber, first.serialNumber);
    t.false(second.publicKey.equals(first.publicKey));
    const request = 'GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n';
    t.regex(await new Peer(socket).write(request).rest(), /hello$/);
    t.regex(await sidecar.ask('acme status'), /^shop\thttps:\S+\tScheduled\t20/m);
    t.notRegex(sidecar.output() + (await sidecar.admin('/config')).body, /PRIVATE KEY/);

    const files = readdirSync(join(state, 'acme')).map((name) => join(state, 'acme', name));
    t.deepEqual(
      files.map((file) => statSync(file).mode & 0o777),
      [0o600, 0o600],
    );
    await Promise.all([sidecar.stop(), pebble.stop()]);
    const again = await run(t, mesh, args);
    t.is((await served(again.port)).serialNumber, second.serialNumber);
    t.regex(await again.ask('acme status'), /\tScheduled\t.*\t[1-9]\d+d \S+\n\n/);
  });
}

test('a pushed secret is proved by a listener that served before it, and is renewed in time', async (t) => {
  const pebble = await startPebble(t, { certificateValidityPeriod: 60 });
  const { push, portOf, messages } = await startEngine(t);
  const acme = { ...pebble.acme, renewBefore: 55_000, keyType: 'P-384', reuseKey: true };
  const { secrets, listeners } = meshOf(acme, pebble.httpPort);
  await push({ listeners });
  await push({ secrets });
  const certificateAfter = async (count) => {
    await eventually(async () => messages.filter((one) => /new cert/.test(one)).length >= count);
    t.notRegex(messages.join('\n'), /has no new/);
    return served(portOf('secure'));
  };
  const [first, second] = [await certificateAfter(1), await certificateAfter(2)];
  t.not(second.serialNumber, first.serialNumber);
  t.true(second.publicKey.equals(first.publicKey));
});

test('a failed proof is reported, and backed off from', async (t) => {
  const pebble = await startPebble(t);
  const sidecar = await run(t, meshOf(pebble.acme));
  const [line] = await sidecar.printed(/has (a|no) new certificate.*\n/);
  t.regex(line, /the proof for \S*shop.test is invalid: .*refused.*next try is in 2 min/);
  await sidecar.ask('acme renew shop');
  await sidecar.printed(/next try is in 4 min/);
  t.is((await served(sidecar.port)).subject, 'CN=Waiting for ACME');
});

test('a directory that is not trusted is refused', async (t) => {
  const pebble = await startPebble(t);
  const sidecar = await run(t, meshOf({ ...pebble.acme, directoryCa: undefined }));
  t.regex((await sidecar.printed(/has (a|no) new certificate.*\n/))[0], /unable to verify/);
});

test('dns-01 by a hook gives a wildcard, with an external account', async (t) => {
  const key = Buffer.from('a key that only this test has, 1').toString('base64url');
  const pebble = await startPebble(t, {
    externalAccountBindingRequired: true,
    externalAccountMACKeys: { customer: key },
  });
  const dnsHook = scratchFile(
    t,
    `#!/bin/sh
    echo "$1 $2" >> "$0.log"
    [ "$1" = remove ] || curl -sf --noproxy '*' -d "{\\"host\\":\\"$2\\",\\"value\\":\\"$3\\"}" http://127.0.0.1:${pebble.dnsAdmin}/set-txt\n`,
    'hook',
  );
  chmodSync(dnsHook, 0o700);
  const sidecar = await run(
    t,
    meshOf({
      ...pebble.acme,
      domains: ['shop.test', '*.shop.test'],
      challenge: 'dns',
      dnsHook,
      dnsDelay: '0s',
      externalAccount: { keyId: 'customer', hmacKey: key },
    }),
  );
  await issued(t, sidecar);
  t.is((await served(sidecar.port)).checkHost('any.shop.test'), '*.shop.test');
  const calls = ['add', 'add', 'remove', 'remove'].map(
    (verb) => `${verb} _acme-challenge.shop.test.\n`,
  );
  t.is(readFileSync(`${dnsHook}.log`, 'utf8'), calls.join(''));
  t.false((await sidecar.admin('/config')).body.includes(key));
});

test("haproxy.cfg's acme section, with dns-01 by the operator", async (t) => {
  const pebble = await startPebble(t);
  const cli = join(scratchFolder(t), 'cli');
  const { privateKey: accountKey } = await (
    await Authority.create('any')
  ).issue({ keyType: 'rsa' });
  const proxy = await startConfig(
    t,
    'pillion',
    `global
      stats socket ${cli} level admin
      expose-experimental-directives
      httpclient.ssl.ca-file ${pebble.caFile}
    crt-store
      load crt shop.pem acme test domains "shop.test"
    acme test
      directory ${pebble.acme.directory}
      contact ops@shop.test
      challenge dns-01
      keytype RSA
      account-key ${scratchFile(t, accountKey, 'account.key')}
    frontend in
      timeout client 5s
      bind 127.0.0.1:PORT_IN ssl crt shop.pem`,
  );
  const { ask } = clientOf(cli);
  const [record, host, value] = await proxy.printed(/(_acme-challenge\S+) TXT "(\S+)"/);
  t.true((await ask('acme status')).includes(`# shop.pem waits for ${record}`));
  await send(pebble.dnsAdmin, {
    method: 'POST',
    path: '/set-txt',
    body: JSON.stringify({ host, value }),
  });
  t.regex(await ask('acme challenge_ready shop.pem domain other.test'), /No challenge waits/);
  t.regex(await ask('acme challenge_ready shop.pem domain shop.test'), /Challenge Ready/);
  await issued(t, proxy);
  t.is((await served(proxy.ports.IN)).publicKey.asymmetricKeyType, 'rsa');
});
