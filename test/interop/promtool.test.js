import { spawnSync } from 'node:child_process';
import test from 'ava';
import { startStub } from '#support/control.js';
import { scratchFile } from '#support/files.js';
import { freePort, send } from '#support/origin.js';
import { simpleYaml, startSidecar } from '#support/process.js';

test('promtool accepts /metrics, whatever the names in it', async (t) => {
  const yaml = simpleYaml(`127.0.0.1:${await freePort()}`).replace('name: a,', 'name: a"\\é,');
  const stub = await startStub(t, { config: [scratchFile(t, yaml)] });
  const sidecar = await startSidecar(t, ['--control', stub.address]);
  await send(await sidecar.portOf('in'));
  const { body } = await sidecar.admin('/metrics');
  t.regex(body, /pillion_server_failures_total\{/);
  t.like(spawnSync('promtool', ['check', 'metrics'], { input: body, encoding: 'utf8' }), {
    status: 0,
    stderr: '',
  });
});
