// ACME without a real authority: bad settings, silent servers, and the files of the state folder.
import { appendFileSync, cpSync, readdirSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import test from 'ava';
import { Archive } from '#sidecar/extensions/acme/archive.js';
import { startWithCli } from '#support/cli.js';
import { startEngine } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { listen, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { startSilent } from '#support/silent.js';
import { until } from '#support/wire.js';

const ACME = { directory: 'https://127.0.0.1:1/dir', domains: ['shop.test'], manual: true };

function fixture(t) {
  const stateDir = scratchFolder(t);
  cpSync(new URL('./acme-format-1', import.meta.url), join(stateDir, 'acme'), { recursive: true });
  return stateDir;
}

test('bad settings are refused by field', async (t) => {
  const { push } = await startEngine(t);
  for (const [fields, message] of [
    [{ directory: undefined }, /acme.directory: is required/],
    [{ directory: 'http://127.0.0.1:1/' }, /must be an https URL/],
    [{ domains: ['*.shop.test'] }, /domains\[0]: a wildcard needs the DNS challenge/],
    [{ domains: ['a b'] }, /not a host name/],
    [{ keyType: 'DSA' }, /key_type: must be one of/],
    [{ challenge: 'dns', dnsHook: '/bin/true' }, /dns_hook: .*--check-command-dir/],
    [{ accountKeyFile: join(scratchFolder(t), 'key') }, /account_key_file: .*--secret-dir/],
  ]) {
    const secrets = [{ name: 'own', acme: { ...ACME, ...fields } }];
    await t.throwsAsync(push({ secrets }), { message });
  }
  const ocsp = { responseFile: join(scratchFolder(t), 'response') };
  await t.throwsAsync(push({ secrets: [{ name: 'own', acme: ACME, ocsp }] }), {
    message: /ocsp.response_file: .*--secret-dir/,
  });
});

test('format 1 of the state folder opens', async (t) => {
  const stateDir = fixture(t);
  const { engine, push } = await startEngine(t, { stateDir });
  await push({ secrets: [{ name: 'own', acme: ACME }] });
  t.is(engine.shared.secrets.get('own').chain[0].subject, 'CN=kept');
  t.regex(await new Archive(stateDir).accountKey(ACME.directory), /PRIVATE KEY/);
  t.is(readdirSync(join(stateDir, 'acme')).length, 2);
});

test('a damaged certificate is passed over, and a damaged account is never replaced', async (t) => {
  const stateDir = fixture(t);
  for (const name of readdirSync(join(stateDir, 'acme')))
    appendFileSync(join(stateDir, 'acme', name), 'more\n');
  const { engine, push, messages } = await startEngine(t, { stateDir });
  await push({ secrets: [{ name: 'own', acme: ACME }] });
  t.true(engine.shared.secrets.get('own').isPlaceholder);
  t.regex(messages.join('\n'), /checksum does not match; it is ordered anew/);
  await t.throwsAsync(new Archive(stateDir).accountKey(ACME.directory), { message: /checksum/ });
});

test('a silent authority times out, is tried less and less often, and is left with its secret', async (t) => {
  const { sockets, address } = await startSilent(t);
  const clock = new ManualClock();
  const { push, messages, port, ask } = await startWithCli(t, { clock });
  const acme = { ...ACME, directory: `https://${address}/`, manual: false };
  await push({ secrets: [{ name: 'own', acme }] });
  clock.advance(1);
  for (const [round, minutes] of [2, 4, 8].entries()) {
    await until(() => sockets.length === round + 1);
    clock.advance(30_001);
    await until(() =>
      messages.at(-1).endsWith(`no answer in 30000 ms; the next try is in ${minutes} min`),
    );
    clock.advance(minutes * 60_000 - 1000);
    t.regex(await ask('acme status'), /^own\t.*\tScheduled\t.*\n# own has failed: .*no answer/m);
    clock.advance(1001);
  }
  t.is((await send(port)).status, 200);
  await until(() => sockets.length === 4);
  await push({}, [{ kind: 'secret', name: 'own' }]);
  await until(() => sockets[3].destroyed);
  t.regex(await ask('acme renew own'), /No ACME configuration/);
});

test('an authority that asks for a rest gets it, and its words stay on one line', async (t) => {
  const authority = await Authority.create('ca');
  const own = asOptions(await authority.issue({ names: ['127.0.0.1'] }));
  const server = https.createServer(own, (_, response) => {
    response.writeHead(429, { 'retry-after': '7200', 'content-type': 'application/problem+json' });
    response.end(JSON.stringify({ detail: 'too\nmany' }));
  });
  await listen(t, server);
  const directory = `https://127.0.0.1:${server.address().port}/`;
  const { push, messages } = await startWithCli(t);
  const acme = { ...ACME, directory, directoryCa: authority.pem, manual: false };
  await push({ secrets: [{ name: 'own', acme }] });
  await until(() => messages.at(-1).includes('new certificate'));
  t.regex(messages.at(-1), /status 429: too many; the next try is in 120 min/);
});
