// Users' modules under the real command.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import test from 'ava';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion, startProgram, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';
import { bodiesOf, meshOf, startWorkers } from '#support/workers.js';

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
const answering = (text) =>
  `export default { filter: { onRequest: (s) => s.respond(200, '${text}') } };`;

function meshWith(file, revision = '1') {
  return meshOf([], {
    listener: { filters: [{ module: { name: 'm' } }] },
    modules: [{ name: 'm', file, revision }],
  });
}

test('haproxy.cfg can have a module, and convert keeps it', async (t) => {
  const source = `export default ({ config }) => ({
    filter: { onResponse: (s) => s.response.headers.set('x-a', config.myKey) },
    converters: { twice: (text: string) => text + text },
  });`;
  const folder = dirname(scratchFile(t, source, 'm.ts'));
  const [origin, port] = [await startOrigin(t), await freePort()];
  const lines = `module m\n  file m.ts\n  timeout 2s\n  config myKey "a b"
listen in\n  mode http\n  bind 127.0.0.1:${port}\n  filter module m
  http-response set-header x-b %[str(ab),js.m.twice]\n  server a ${origin.address}\n`;
  const config = scratchFile(t, lines, 'haproxy.cfg');
  startPillion(t, ['-f', config, '--module-dir', folder]);
  let answer;
  await until(async () => (answer = await send(port).catch(() => null)));
  t.like(answer.headers, { 'x-a': 'a b', 'x-b': 'abab' });
  t.regex((await pillion('convert', config)).stdout, /name: myKey,?\s+value: a b/);
});

test('explain runs fetches, and skips actions', async (t) => {
  const source = `export default {
    fetches: { secret: (s) => s.request.path === '/secret' },
    actions: { fail() { throw new Error('it ran'); } },
  };`;
  const file = scratchFile(t, source, 'm.ts');
  const rules = ['js.m.fail', 'deny deny_status 451 if { js.m.secret -m bool }'];
  const mesh = meshOf([], { listener: { http_request: rules }, modules: [{ name: 'm', file }] });
  const flags = ['--config', scratchFile(t, JSON.stringify(mesh)), '--module-dir', dirname(file)];
  t.regex(
    (await pillion('explain', 'http://a/secret', '--listener', 'in', '--json', ...flags)).stdout,
    /"status": 451/,
  );
});

test('the process outlives errors that no stream waits for', async (t) => {
  const source = `export default { filter: { onRequest(s) {
    Promise.reject(new Error('forgotten'));
    setTimeout(() => { throw new Error('in a timer'); });
    s.respond(200);
  } } };`;
  const file = scratchFile(t, source, 'm.js');
  const config = scratchFile(t, JSON.stringify(meshWith(file)));
  const sidecar = await startSidecar(t, ['--config', config, '--module-dir', dirname(file)]);
  const port = await sidecar.portOf('in');
  await send(port);
  await sidecar.printed(/m\.js:2: forgotten/);
  await sidecar.printed(/m\.js:3: in a timer/);
  t.is((await send(port)).status, 200);
});

test('workers swap a module, and a new worker gets the accepted code, not the file', async (t) => {
  const file = scratchFile(t, answering('a'), 'm.ts');
  const workers = await startWorkers(t, meshWith(file), ['--module-dir', dirname(file)]);
  const clients = await workers.each();
  t.deepEqual(await bodiesOf(clients), ['a', 'a']);
  writeFileSync(file, answering('b'));
  workers.rewrite(meshWith(file, '2'));
  await until(async () => (await bodiesOf(clients)).join('') === 'bb');
  writeFileSync(file, 'broken {');
  await workers.crash(clients[0].pid);
  t.deepEqual(await bodiesOf(await workers.each()), ['b', 'b']);
});

test('without the optional compiler, CommonJS loads and TypeScript says what is missing', async (t) => {
  const copy = scratchFolder(t);
  for (const part of ['bin', 'dist', 'package.json'])
    cpSync(join(ROOT, part), join(copy, part), { recursive: true });
  mkdirSync(join(copy, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules')).filter((one) => one !== 'sucrase'))
    symlinkSync(join(ROOT, 'node_modules', name), join(copy, 'node_modules', name));
  const run = (source, name) => {
    const file = scratchFile(t, source, name);
    const config = scratchFile(t, JSON.stringify(meshWith(file)));
    const flags = ['--admin', 'off', '--config', config, '--module-dir', dirname(file)];
    return startProgram(t, [process.execPath, join(copy, 'bin/pillion.js'), 'run', ...flags]);
  };
  const typed = run(answering('a'), 'm.ts');
  t.is(await typed.exited, 1);
  t.regex(typed.output(), /m\.ts needs the optional package "sucrase"/);
  await run('module.exports = { filter: {} };', 'm.js').printed(/sidecar: started/);
});

test("a user's tsc finds the declarations", async (t) => {
  const source = `import type { Module } from 'pillion/module';
export default { fetches: { good: (s) => s.request?.path, bad: (s) => s.nothing } } satisfies Module;`;
  const cwd = dirname(scratchFile(t, source, 'm.mts'));
  for (const part of ['api', 'package.json'])
    cpSync(join(ROOT, part), join(cwd, 'node_modules/pillion', part), { recursive: true });
  const tsc = [join(ROOT, 'node_modules/typescript/bin/tsc'), '--noEmit', '--strict'];
  const output = await new Promise((resolve) => {
    execFile(process.execPath, [...tsc, '--module', 'nodenext', 'm.mts'], { cwd }, (_, out) =>
      resolve(out),
    );
  });
  t.regex(
    output,
    /^m\.mts\S+ error TS2339: Property 'nothing' does not exist on type 'Stream'.\n$/,
  );
});
