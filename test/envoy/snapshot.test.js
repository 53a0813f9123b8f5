import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { ENVOY_SNAPSHOT } from '#sidecar/envoy/xds/snapshot.js';
import { EnvoySource } from '#sidecar/envoy/xds/source.js';
import { startEngine } from '#support/engine.js';
import { scratchFolder } from '#support/files.js';
import { freePort, send } from '#support/origin.js';

const FORMAT_1 = fileURLToPath(new URL('envoy-format-1.jsonl', import.meta.url));
const NAME = 'envoy-snapshot.jsonl';

async function bootFrom(t, stateDir, nodeId = 'one') {
  const started = await startEngine(t);
  const address = `127.0.0.1:${await freePort()}`;
  const source = new EnvoySource(started.engine, undefined, {
    address,
    protocol: 'delta',
    nodeId,
    stateDir,
  });
  t.teardown(() => source.close());
  await source.start();
  const specs = [...started.engine.store.all()].map(({ resource }) => [
    `${resource.kind} ${resource.name}`,
    resource.spec,
  ]);
  return { ...started, source, specs: Object.fromEntries(specs) };
}

test('a snapshot of format 1 opens whole', async (t) => {
  const stateDir = scratchFolder(t);
  copyFileSync(FORMAT_1, join(stateDir, NAME));
  const { source, specs, portOf } = await bootFrom(t, stateDir);
  t.is(source.servingFrom, 'snapshot');
  t.like(specs, {
    'cluster app': { timeouts: { connect: 250 }, transport: { tls: { ca: 'ca' } } },
    'server app/127.0.0.1:8081': { address: '127.0.0.1:8081' },
  });
  t.regex(specs['secret ca'].trustedCa, /^-----BEGIN CERTIFICATE/);
  t.like(await send(portOf('in'), { path: '/hello' }), { status: 200, body: 'saved' });
});

test('format 1 is what is written, and the file is private', async (t) => {
  const file = join(scratchFolder(t), NAME);
  await ENVOY_SNAPSHOT.write(file, await ENVOY_SNAPSHOT.read(FORMAT_1));
  t.is(readFileSync(file, 'utf8'), readFileSync(FORMAT_1, 'utf8'));
  t.is(statSync(file).mode & 0o777, 0o600);
});

test('a snapshot that cannot be used is set aside whole, with a warning', async (t) => {
  const good = readFileSync(FORMAT_1, 'utf8');
  for (const [content, cause, nodeId] of [
    [good.slice(0, 200), /checksum/],
    [good.replace('"all"', '"any"'), /checksum/],
    [good.replace('"format":1', '"format":99'), /does not know its format, 99/],
    [good, /belongs to node "one"/, 'two'],
  ]) {
    const stateDir = scratchFolder(t);
    writeFileSync(join(stateDir, NAME), content);
    const { messages, specs } = await bootFrom(t, stateDir, nodeId);
    t.regex(
      messages.find((line) => line.startsWith('warn snapshot')),
      cause,
    );
    t.deepEqual(specs, {});
    const [aside] = readdirSync(stateDir);
    t.regex(aside, /unusable/);
    t.is(readFileSync(join(stateDir, aside), 'utf8'), content);
  }
});
