// Runs deploy/examples/module as it is written, on free ports.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { startSidecar } from '#support/process.js';

const FOLDER = fileURLToPath(new URL('../../../deploy/examples/module/', import.meta.url));
const ACCOUNTS = { k1: { tenant: 'acme', plan: 'pro' }, k2: { tenant: 'solo', plan: 'free' } };

test('admits known keys, by their plan, and asks about each only once', async (t) => {
  const asked = [];
  const service = await startOrigin(t, ({ headers: { 'x-api-key': key } }, response) => {
    asked.push(key);
    response.statusCode = key === 'broken' ? 503 : key in ACCOUNTS ? 200 : 404;
    response.end(JSON.stringify(ACCOUNTS[key]));
  });
  const app = await startOrigin(t, ({ headers }, response) =>
    response.end(`${headers['x-tenant']} ${headers['x-api-key']}`),
  );
  const mesh = readFileSync(`${FOLDER}mesh.yaml`, 'utf8')
    .replace('127.0.0.1:8080', '127.0.0.1:0')
    .replace('127.0.0.1:8081', app.address)
    .replace('127.0.0.1:8090', service.address)
    .replace('timeout: 2s', 'timeout: 60s');
  const sidecar = await startSidecar(t, ['--config', scratchFile(t, mesh), '--module-dir', FOLDER]);
  const port = await sidecar.portOf('inbound');
  const ask = (key, path = '/') => send(port, { path, headers: { 'x-api-key': key } });

  t.like(await send(port), { status: 401 });
  t.like(await ask('k0'), { status: 403, body: 'unknown API key\n' });
  t.like(await ask('k1', '/reports'), { status: 200, body: 'acme undefined' });
  t.like(await ask('k2'), { status: 200, body: 'solo undefined' });
  t.like(await ask('k2', '/reports'), { status: 402 });
  t.like(await ask('broken'), { status: 500 });
  await sidecar.printed(/api-keys\.ts:\d+: the key service answered 503/);
  t.deepEqual(asked, ['k0', 'k1', 'k2', 'broken']);
});
