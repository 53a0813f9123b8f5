import { execFile } from 'node:child_process';
import { resolve } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { startProgram } from '#support/process.js';

const H2SPEC = resolve('.cache/h2spec');
const SOURCE = 'github.com/summerwind/h2spec/cmd/h2spec';

test.before(() =>
  promisify(execFile)('go', ['build', '-buildvcs=false', '-o', H2SPEC, SOURCE], {
    cwd: 'test/interop/h2spec',
  }),
);

for (const [name, bind, flags] of [
  ['without TLS', { protocol: 'http2' }, []],
  ['over TLS', { tls: { certificates: [{ secret: 'own' }] } }, ['--tls', '--insecure']],
]) {
  testOnEachDriver(`h2spec passes in full ${name}`, async (t, io) => {
    const origin = await startOrigin(t, 'a body long enough for the cases on windows');
    const own = await (await Authority.create('mesh')).issue({ names: ['127.0.0.1'] });
    const proxy = await startEngine(t, { io });
    await proxy.push({
      secrets: [{ name: 'own', ...own }],
      clusters: [{ name: 'app' }],
      servers: [{ name: 'app/a', address: origin.address }],
      listeners: [
        { name: 'in', binds: [{ address: '127.0.0.1:0', ...bind }], defaultCluster: 'app' },
      ],
    });
    const target = ['--host', '127.0.0.1', '--port', String(proxy.portOf('in'))];
    const run = startProgram(t, [H2SPEC, '--strict', '--timeout', '5', ...target, ...flags]);
    await run.exited;
    t.regex(
      run.output().split('Failures:').at(-1),
      /^(\d{3}) tests, \1 passed, 0 skipped, 0 failed/m,
    );
  });
}
