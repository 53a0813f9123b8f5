import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import net from 'node:net';
import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { resources, startEngine, startProxy } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { startLogged } from '#support/syslog.js';
import { GET, OK, Peer } from '#support/wire.js';

test('httplog has the timers, the counts and the request line as it came', async (t) => {
  const { open, clock, next } = await startLogged(
    t,
    {},
    { header: 'local', facility: 'daemon' },
    { httpRequest: ['set-path /other'] },
  );
  const { server } = await open('GET /a?b="c" HTTP/1.1\r\nhost: a\r\n\r\n');
  clock.advance(40);
  server.write(OK);
  const [header, line] = (await next()).split(/(?<=]): /);
  t.regex(header, RegExp(`^<30>\\w{3} [ \\d]\\d [\\d:]{8} pillion\\[${process.pid}]$`));
  t.is(
    line.replace(/^\S+ \[.*?] /, ''),
    'in app/s0 0/0/0/40/40 200 40 - - ---- 1/1/0/0/0 0/0 "GET /a?b=#22c#22 HTTP/1.1"\n',
  );
});

test('the termination state says who ended a stream, and when', async (t) => {
  const httpRequest = ['deny if { path /deny }', 'return if { path /own }'];
  const { open, connect, clock, next, port } = await startLogged(
    t,
    { format: '%ts %ST %s' },
    {},
    { httpRequest },
  );
  for (const [act, expected] of [
    [() => send(port, { path: '/deny' }), 'PR 403 <NOSRV>'],
    [() => send(port, { path: '/own' }), 'LR 200 <NOSRV>'],
    [() => connect().write('\0'), 'PR 400 <NOSRV>'],
    [async () => (await open()).server.socket.end(), 'SH 502 s0'],
    [async () => (await open()).server.socket.end(OK.slice(0, -1)), 'SD 200 s0'],
    [async () => (await open()).client.socket.resetAndDestroy(), 'CH -1 s0'],
    [async () => (await open(), clock.advance(60_000)), 'sH 504 s0'],
  ]) {
    await act();
    t.is(await next(), `${expected}\n`);
  }
});

test('CR or LF in a sample never splits a log line, as text or as JSON', async (t) => {
  for (const [format, expected] of [
    ['%[urlp(a),url_dec]  %hr %[urlp(b)] %{+Q,+E}[urlp(a),url_dec]', '#0D#0A" - "#0D#0A\\""\n'],
    [
      '%{+json}o %(a)[urlp(a),url_dec] %(b)[urlp(b)] %(status)ST',
      '{"a": "\\r\\n\\"", "b": null, "status": 200}\n',
    ],
  ]) {
    const { port, next } = await startLogged(t, { format }, {}, { httpRequest: ['return'] });
    await send(port, { path: '/?a=%0d%0a%22' });
    t.is(await next(), expected);
  }
});

test('sampling, levels and the length choose and cut lines', async (t) => {
  const target = { header: 'short', level: 'err', sample: '1,3-4:5', maxLength: 80 };
  const { port, next } = await startLogged(t, { format: '%HU', raiseErrors: true }, target, {
    httpRequest: ['return if { path / }', 'deny'],
  });
  for (const path of ['/', '/1', '/2', '/3', '/4', '/5', `/${'6'.repeat(99)}`])
    await send(port, { path });
  for (const expected of ['/1', '/3', '/4', `/${'6'.repeat(75)}`])
    t.is(await next(), `<3>${expected}\n`);
});

test('lines go over TCP, and those for an absent reader wait, and are then counted, while traffic goes on', async (t) => {
  const reader = await listen(t, net.createServer());
  const absent = `tcp:127.0.0.1:${await freePort()}`;
  const log = {
    format: '%ST',
    targets: [{ address: `tcp:${reader.address}`, header: 'rfc5424' }, { address: absent }],
  };
  const clock = new ManualClock();
  const { port, engine } = await startProxy(t, [(await startOrigin(t)).address], {
    clock,
    listener: { log },
  });
  const connected = once(reader.server, 'connection');
  for (let i = 0; i < 3; i++) t.is((await send(port)).status, 200);
  t.regex(
    await new Peer((await connected)[0]).through('\n'),
    /^<134>1 \d{4}-\S+\.\d{6}[+-]\d\d:\d\d - pillion \d+ - - 200\n$/,
  );
  const dropped = () => [...engine.shared.outputs.values()].map((output) => output.dropped);
  t.deepEqual(dropped(), [0, 0]);
  clock.advance(60_000);
  t.deepEqual(dropped(), [0, 3]);
});

test('a bad log is refused with its field', (t) => {
  for (const [log, expected] of [
    [
      { format: '%nope', targets: [{ address: 'stdout' }] },
      /log.format: unknown or unsupported format item "%nope"/,
    ],
    [{ targets: [{ address: '/var/log/x' }] }, /log.targets\[0].address: must be stdout/],
    [
      { targets: [{ address: 'stdout', level: 'inf' }] },
      /level: unknown value "inf"; did you mean "info"/,
    ],
  ]) {
    const listeners = [{ name: 'in', binds: [{ address: ':1' }], log }];
    t.regex(checkResources(resources({ listeners }), true).map(describeRejection).join(), expected);
  }
});

test('captures, cookies and the unique id are logged, at the level that a rule set', async (t) => {
  const { open, next } = await startLogged(
    t,
    { format: '%hr %hs %{+Q}hrl %CC %CS %ID %{+json}hrl' },
    { header: 'priority' },
    {
      captures: [
        { header: 'x-a', length: 4 },
        { header: 'x-b', length: 4 },
        { cookie: 'id', length: 9 },
      ],
      uniqueId: { format: '%{+X}o %ci_%rt_%[str(a)]%{+M}[hdr(none)]%[hdr(none)]' },
      httpRequest: [
        'set-log-level silent if { path /quiet }',
        'return if { path /quiet }',
        'set-log-level notice',
      ],
    },
  );
  const { server } = await open(
    'GET /quiet HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost: a\r\nx-a: a|bcd\r\ncookie: id=1\r\n\r\n',
  );
  server.write(OK);
  t.is(await next(), '<133>{a#7Cbc|} "a#7Cbc" "" id=1 - 7F000001_0001_a- ["a|bc", null]\n');
});

test('items are encoded as JSON or CBOR, with the types that they ask for', async (t) => {
  for (const [format, expected] of [
    [
      '%{+json}o %(a:str)ST %(b:sint)[str(12)] %(c:bool)[int(0)] %ST',
      '{"a": "200", "b": 12, "c": false}',
    ],
    [
      '%{+cbor}o %(a)ST %(b)[int(-500)] %(c)HM %(d)[hdr(x)]',
      'BF616118C861623901F36163634745546164F6FF',
    ],
    ['x=%{+cbor}[int(4294967296)] %{-M}[hdr(x)].', 'x=1B0000000100000000 .'],
    ['%{+bin}o%[bin(410042)]', 'A\0B'],
    ['%{+bin,+cbor}o%(a)[bin(4100)]', '\ufffdaaBA\0\ufffd'],
  ]) {
    const { port, next } = await startLogged(t, { format }, {}, { httpRequest: ['return'] });
    await send(port);
    t.is(await next(), `${expected}\n`);
  }
});

test('idle time counts in %Ti and %Tt, and not in %Ta or %Tu', async (t) => {
  const { open, clock, next } = await startLogged(t, { format: '%Th %Ti %Tq %Ta %Tu %Tt %lc' });
  const { client, server } = await open();
  server.write(OK);
  t.is(await next(), '0 0 0 0 0 0 0\n');
  clock.advance(500);
  client.write(GET);
  await server.through('\r\n\r\n');
  clock.advance(20);
  server.write(OK);
  t.is(await next(), '0 500 500 20 20 520 1\n');
});

test('an early log is written once: at the response head, or at the end if there is none', async (t) => {
  const log = { format: '%OG %ST %Ta', errorFormat: '%OG %ts', early: true };
  const { open, connect, port, next } = await startLogged(
    t,
    log,
    {},
    { httpRequest: ['deny if { path /no }'] },
  );
  const { client, server } = await open();
  server.write(OK.slice(0, -1));
  t.is(await next(), 'txn_response 200 +0\n');
  server.write('k');
  await client.through('ok');
  await send(port, { path: '/no' });
  t.is(await next(), 'txn_close 403 0\n');
  connect().write('\0');
  t.is(await next(), 'sess_error PR\n');
});

test('a profile changes or drops the lines of steps and of do-log rules', async (t) => {
  const profiles = [
    {
      name: 'main',
      tag: 'other',
      overrides: [
        { step: 'connect', drop: true },
        { step: 'any', structuredData: '[a@1 b=%{+Q,+E}[str("]")]]' },
      ],
    },
    { name: 'rule', overrides: [{ step: 'http-req', format: 'path %HP' }] },
  ];
  const { open, next } = await startLogged(
    t,
    { format: '%OG', hostname: 'box', steps: ['request', 'connect', 'close'], profiles },
    { header: 'rfc5424', profile: 'main' },
    { tcpRequestConnection: ['do-log'], httpRequest: ['do-log profile rule'] },
  );
  (await open()).server.write(OK);
  const main = `box other ${process.pid} - [a@1 b="\\]"]`;
  for (const expected of [
    `${main} tcp-req-conn`,
    `${main} txn_request`,
    `box pillion ${process.pid} - - path /`,
    `${main} txn_close`,
  ])
    t.is((await next()).replace(/^<134>1 \S+ /, ''), `${expected}\n`);
});

test('only a file can name an fd', async (t) => {
  const file = scratchFile(t, '', 'out.log');
  const fd = openSync(file, 'a');
  t.teardown(() => closeSync(fd));
  const log = { format: '%ST', targets: [{ address: `fd:${fd}` }] };
  const listeners = [
    { name: 'in', binds: [{ address: '127.0.0.1:0' }], httpRequest: ['return'], log },
  ];
  const { engine, push, portOf } = await startEngine(t);
  await t.throwsAsync(push({ listeners }), {
    message: /only the sidecar's own files can name an fd/,
  });
  const put = resources({ listeners }).map((resource) => ({ ...resource, locate: () => 'a.yaml' }));
  t.deepEqual(await engine.apply({ source: 'file', put }), []);
  await send(portOf('in'));
  await engine.shared.outputs.get(`fd:${fd}`).flush();
  t.is(readFileSync(file, 'utf8'), '200\n');
});
