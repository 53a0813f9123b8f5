import net from 'node:net';
import test from 'ava';
import { Rate } from '#sidecar/base/counters.js';
import { COLUMN_NAMES, COLUMNS } from '#sidecar/haproxy/cli/stat-columns.js';
import { rowsOf, startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';
import { send } from '#support/origin.js';
import { Peer } from '#support/wire.js';

test('show stat counts streams, denials and rates, and leaves the unmeasured empty', async (t) => {
  const clock = new ManualClock();
  const listener = {
    httpRequest: ['deny if { path /no }'],
    httpResponse: ['deny if { status 418 }'],
  };
  const handler = (request, response) =>
    response.writeHead(request.url === '/tea' ? 418 : 200).end();
  const { ask, port } = await startWithCli(t, { clock, listener, handler });
  for (const path of ['/', '/', '/no', '/tea']) await send(port, { path });
  t.like(rowsOf(await ask('show stat')), [
    {
      svname: 'FRONTEND',
      stot: '4',
      dreq: '1',
      dresp: '1',
      hrsp_2xx: '2',
      req_rate: '4',
      conn_rate: '4',
    },
    {
      svname: 's0',
      stot: '3',
      smax: '1',
      connect: '1',
      reuse: '2',
      lastsess: '0',
      qcur: '0',
      chkfail: '',
    },
    { svname: 'BACKEND', status: 'UP', dreq: '0', dresp: '1', rate: '3', '-': '-' },
  ]);
  clock.advance(5000);
  t.like(rowsOf(await ask('show stat app 2 -1')), [{ rate: '0', rate_max: '3', lastsess: '5' }]);
  t.deepEqual(
    Object.keys(COLUMNS).filter((name) => !COLUMN_NAMES.includes(name)),
    [],
  );
});

test('a rate fades over the next second', (t) => {
  const rate = new Rate();
  for (let count = 0; count < 10; count++) rate.add(7100);
  t.deepEqual(
    [7900, 8500, 9000].map((now) => rate.read(now)),
    [10, 5, 0],
  );
  rate.add(8500);
  t.deepEqual([rate.read(8500), rate.max], [6, 10]);
});

test('clear counters resets what show stat gives, and no total of the metrics', async (t) => {
  const { ask, port, engine } = await startWithCli(t);
  const server = async () => rowsOf(await ask('show stat app 4 1'))[0];
  await send(port);
  await ask('clear counters');
  t.like(await server(), { smax: '0', stot: '1' });
  await ask('clear counters all');
  t.like(await server(), { stot: '0', hrsp_2xx: '0', bout: '0' });
  await send(port);
  t.like(await server(), { stot: '1', hrsp_2xx: '1' });
  t.like(engine.clusters.live('app').servers.get('s0').counters, {
    streams: 2,
    responses: [0, 0, 2],
  });
});

test('the three forms of show stat agree, and filters choose rows', async (t) => {
  const { ask, push } = await startWithCli(t);
  t.regex(
    await ask('show stat app 4 -1 typed desc'),
    /^S\.0\.1\.17\.status\.1:SGPV:str:no check:"The state"$/m,
  );
  const csv = rowsOf(await ask('show stat'));
  const json = JSON.parse(await ask('show stat json'));
  t.deepEqual(
    json.map(([{ objType }]) => objType),
    ['Frontend', 'Server', 'Backend'],
  );
  for (const [index, fields] of json.entries())
    for (const { field, value } of fields) t.is(csv[index][field.name], String(value.value));
  const [, { items }] = JSON.parse(await ask('show schema json')).anyOf;
  t.deepEqual(Object.keys(json[0][0]), items.items.required);
  t.is(rowsOf(await ask('user; show stat'))[1].addr, '');
  await ask('disable server app/s0');
  t.like(rowsOf(await ask('show stat up')), [
    { svname: 'FRONTEND' },
    { svname: 'BACKEND', status: 'DOWN' },
  ]);
  await push({ clusters: [{ name: '=a,"b' }] });
  t.regex(await ask('show stat'), /^"'=a,""b",BACKEND,/m);
});

test('show errors spells out the bytes of a malformed request', async (t) => {
  const { ask, port } = await startWithCli(t);
  await new Peer(net.connect(port, '127.0.0.1'))
    .write(`GET / HTTP/1.1\r\nb\x1b\xff: ${'x'.repeat(70)}\r\n\r\n`)
    .status();
  const report = await ask('show errors in request');
  t.regex(report, /frontend in \(#0\): invalid request/);
  t.regex(
    report,
    /\n {2}00000 {2}GET \/ HTTP\/1\.1\\r\\n\n {2}00016 {2}b\\e\\xFF: x{61}\n {2}00082\+ x{9}\\r\\n\n/,
  );
  t.notRegex(await ask('show errors response'), /invalid/);
});

test('show events is a command, for operators', async (t) => {
  const { ask } = await startWithCli(t);
  t.is(
    await ask('show events none; user; show events none'),
    'No such event sink\n\n\nPermission denied\n\n',
  );
});
