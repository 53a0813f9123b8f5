// Counters that outlive a process, `show info`, traces and reverse HTTP.
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Sidecar } from '#sidecar/process/sidecar.js';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { rowsOf } from '#support/cli.js';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send } from '#support/origin.js';
import { writeFiles } from '#support/tls-files.js';
import { until } from '#support/wire.js';

const DEFAULTS = `defaults
  mode http
  timeout client 10s
  timeout server 10s
  timeout connect 10s
`;

const COUNTED = `${DEFAULTS}
frontend in
  guid front
  bind 127.0.0.1:PORT_IN
  default_backend app
backend app
  guid back
  server a 127.0.0.1:PORT_ORIGIN guid server
frontend origin
  bind 127.0.0.1:PORT_ORIGIN
  http-request return status 200
`;

async function totalsOf(ask, column) {
  const rows = rowsOf(await ask('show stat')).filter(({ pxname }) => pxname !== 'origin');
  return Object.fromEntries(rows.map((row) => [row.svname, Number(row[column])]));
}

test('a stats-file gives totals to what has a guid, and a dump can be loaded again', async (t) => {
  const saved =
    '// a comment\n#fe guid,stot,conn_tot,novel,hrsp_2xx,\nfront,40,40,1,30,\nother,1,1,1,1,\n\n#be guid,hrsp_2xx,stot,\nback,20,25,\nfront,9,9,\nserver,2,3,\n';
  const first = await serve(t, ` stats-file DIR/saved\n${COUNTED}`, { saved });
  await send(first.ports.IN);
  await until(async () => (await totalsOf(first.ask, 'hrsp_2xx')).FRONTEND === 31);
  const dump = await first.ask('dump stats-file');
  t.regex(dump, /^#fe guid,stot,.*\nfront,41,.*\n\n#be guid,stot,[^]*\nback,26,/);
  const second = await serve(t, ` stats-file DIR/saved\n${COUNTED}`, { saved: dump });
  t.deepEqual(await totalsOf(second.ask, 'stot'), { FRONTEND: 41, a: 4, BACKEND: 26 });
  t.deepEqual(await totalsOf(second.ask, 'hrsp_2xx'), { FRONTEND: 31, a: 3, BACKEND: 21 });
});

testOnPillion('a shared file passes totals on, and a foreign one is left alone', async (t) => {
  const folder = writeFiles(t, {
    shared: '// pillion shared counters, format 1\n#fe guid,stot,\nfront,7,\n',
    foreign: 'precious',
  });
  const start = (name) => serve(t, ` shm-stats-file ${join(folder, name)}\n${COUNTED}`);
  await start('shared');
  t.is((await totalsOf((await start('shared')).ask, 'stot')).FRONTEND, 7);
  await start('foreign');
  t.is(readFileSync(join(folder, 'foreign'), 'utf8'), 'precious');
});

testOnPillion('a client that comes during the start waits until that is complete', async (t) => {
  const text = `${DEFAULTS}listen in\n bind 127.0.0.1:0\n http-request return status 200\n`;
  const config = [join(writeFiles(t, { 'a.cfg': text }), 'a.cfg')];
  const options = { nodeId: 'test', config, watch: false, holdClients: true };
  const sidecar = await Sidecar.start(options, new Diagnostics(() => {}));
  t.teardown(() => sidecar.stop(0));
  const { listeners, shared } = sidecar.engine;
  const answer = send(listeners.addresses('in')[0].port);
  await until(() => shared.gate.waiting.size === 1);
  t.is(shared.connections, 0);
  sidecar.admitClients();
  t.is((await answer).status, 200);
});

test('faulty guids, times and traces are refused', async (t) => {
  const listen = `${DEFAULTS}listen a\n bind 127.0.0.1:1\n`;
  const faulty = [
    `${listen} guid a$`,
    `${listen} guid ${'a'.repeat(128)}`,
    `${listen} guid one\nbackend b\n guid one`,
    `global\n close-spread-time soon\n${listen}`,
    `traces\n trace nothing start now\n${listen}`,
    `traces\n trace h1 level loud\n${listen}`,
  ];
  for (const text of faulty) t.false((await check(t, text)).valid, text);
  t.true(
    (await check(t, `global\n close-spread-time infinite\n stats-file none\n${listen}`)).valid,
  );
});

test('show info counts jobs, peers and the memory of compression', async (t) => {
  const { ask } = await serve(t, ` description a node\n maxzlibmem 2\n${COUNTED}`);
  const info = await ask('show info');
  const lines = [
    'description: a node',
    'Jobs: 5',
    'Listeners: 3',
    'ActivePeers: 0',
    'ZlibMemUsage: 0',
    'MaxZlibMemUsage: 2097152',
  ];
  for (const line of lines) t.true(info.includes(`\n${line}\n`), line);
});

test('a trace writes to its ring from its start event to its stop event', async (t) => {
  const traces = 'ring log\n size 65536\ntraces\n trace h1 sink log level user\n';
  const { ask, ports } = await serve(t, COUNTED + traces);
  const state = async () => /\[(.)] h1 +-> log \[drp 0]/.exec(await ask('show trace'))[1];
  await send(ports.IN);
  t.deepEqual([await state(), await ask('show events log')], ['.', '\n']);
  await ask('trace h1 start rx_headers stop tx_headers');
  t.regex(await ask('show trace h1'), /\n {4}rx_headers {3}: {8}\+ {8}\+ {8}- +-\n/);
  await ask('trace h1 start now');
  t.is(await state(), 'R');
  await send(ports.IN);
  t.is(await state(), '.');
  t.regex(await ask('show events log'), /^\[\d\d\|h1\|1\|/);
  t.is(await ask('trace none'), "No such trace source 'none'\n\n");
  t.is(await ask('trace h1 none'), "Unknown trace keyword 'none'\n\n");
});

testOnPillion('a trace locks on one session, and shows no secret', async (t) => {
  const { ask, ports } = await serve(t, COUNTED);
  await ask('trace h1 sink buf0 verbosity complete lock session start now');
  await send(ports.IN, { path: '/one?key=hidden', headers: { authorization: 'hidden' } });
  await ask('trace 0');
  const events = await ask('show events buf0');
  t.is(events.match(/GET \/one \[.*authorization/g).length, 1);
  t.notRegex(events, /hidden/);
});

const REVERSE = ` expose-experimental-directives
${DEFAULTS}
frontend public
  bind 127.0.0.1:PORT_IN
  default_backend devices
backend devices
  server any rhttp@ pool-conn-name hdr(x-device)
frontend gateway
  bind 127.0.0.1:PORT_GATEWAY proto h2
  tcp-request session attach-srv devices/any name str(lamp)
frontend device
  bind rhttp@uplink/gateway nbconn 2
  http-request return content-type text/plain lf-string "%HV %[fe_conn]"
backend uplink
  server gateway 127.0.0.1:PORT_GATEWAY proto h2
`;

test('requests go back over the connections that were attached under their name', async (t) => {
  const { ports } = await serve(t, REVERSE);
  const ask = (name) => send(ports.IN, { headers: { 'x-device': name } });
  await until(async () => (await ask('lamp')).body === 'HTTP/2.0 2');
  t.is((await ask('kettle')).status, 503);
});

test('the parts of reverse HTTP must fit together', async (t) => {
  const text = `global\n${REVERSE}`.replace('PORT_IN', '1').replaceAll('PORT_GATEWAY', '2');
  t.true((await check(t, text)).valid);
  const changes = [
    [' name str(lamp)', ''],
    [' pool-conn-name hdr(x-device)', ''],
    ['devices/any', 'devices/none'],
    ['nbconn 2', 'nbconn 0'],
    ['127.0.0.1:1', '127.0.0.1:1 nbconn 2'],
  ];
  for (const change of changes) t.false((await check(t, text.replace(...change))).valid, change[0]);
});
