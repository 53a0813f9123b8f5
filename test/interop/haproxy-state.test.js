// HAProxy and Pillion report servers alike, and each takes over from the other's state file.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { clientOf, rowsOf } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const EDITS = `set weight app/plain 9; set server app/plain state drain; enable server app/off; \
disable server app/spare; set server app/plain addr 127.0.0.1 port 3`;
const COLUMNS = `svname status weight uweight act bck slim qlimit qcur tracked cookie algo addr
  check_rise check_fall check_health check_desc`.split(/\s+/);

async function start(t, program, folder, origin, inter) {
  const { ask } = clientOf(join(folder, program));
  await startConfig(
    t,
    program,
    `global
      stats socket ${folder}/${program} level admin
      server-state-file ${folder}/state
    defaults
      mode http
      timeout connect 5s
      timeout server 5s
      load-server-state-from-file global
    backend app
      balance leastconn
      fullconn 20
      cookie S insert
      server live ${origin.address} check inter ${inter} maxconn 5 maxqueue 3 cookie L weight 4
      server dead 127.0.0.1:1 check inter ${inter}
      server shadow 127.0.0.1:1 track dead
      server plain 127.0.0.1:2 weight 2
      server off 127.0.0.1:2 disabled
      server spare 127.0.0.1:2 backup`,
  );
  await until(async () => (await ask('show version').catch(() => '')) !== '');
  const rows = async () => rowsOf(await ask('show stat app 6 -1'));
  const report = async () =>
    (await rows()).map((row) => Object.fromEntries(COLUMNS.map((name) => [name, row[name]])));
  return { ask, report };
}

for (const [first, second] of [
  ['haproxy', 'pillion'],
  ['pillion', 'haproxy'],
]) {
  test(`${second} takes over from ${first}, and reports the same`, async (t) => {
    const [folder, origin] = [scratchFolder(t), await startOrigin(t)];
    const old = await start(t, first, folder, origin, '50ms');
    await until(async () => {
      const [live, dead] = await old.report();
      return live.check_health === '4' && dead.status === 'DOWN';
    });
    await old.ask(EDITS);
    writeFileSync(join(folder, 'state'), await old.ask('show servers state'));
    const next = await start(t, second, folder, origin, '1h');
    t.deepEqual(await next.report(), await old.report());
  });
}
