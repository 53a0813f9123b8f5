import { join } from 'node:path';
import test from 'ava';
import { Authority } from '#support/pki.js';
import { pillion, simpleYaml, startSidecar } from '#support/process.js';
import { writeFiles } from '#support/tls-files.js';

const fileOf = (t, text) => join(writeFiles(t, { 'mesh.yaml': text }), 'mesh.yaml');

test('the Runtime service refuses an address other than loopback', async (t) => {
  const flags = ['--admin', 'off', '--runtime', '0.0.0.0:0'];
  const file = fileOf(t, simpleYaml('127.0.0.1:1'));
  const { code, stderr } = await pillion('run', '--config', file, ...flags);
  t.not(code, 0);
  t.regex(stderr, /needs loopback or a Unix socket/);
});

test('/config shows a secret, and not its private key', async (t) => {
  const issued = await (await Authority.create('mesh')).issue({});
  const file = fileOf(t, JSON.stringify({ secrets: [{ name: 'own-pair', ...issued }] }));
  const { body } = await (await startSidecar(t, ['--config', file])).admin('/config');
  t.true(body.includes('own-pair'));
  t.false(body.includes(issued.privateKey.split('\n')[2]));
});
