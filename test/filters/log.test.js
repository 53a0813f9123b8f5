import dgram from 'node:dgram';
import { on, once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/check.js';
import { resources, startProxy } from '#support/engine.js';
import { ManualClock } from '#support/manual-clock.js';
import { freePort, listen, send, startOrigin } from '#support/origin.js';
import { OK, Peer, startScripted } from '#support/wire.js';

async function startSyslog(t) {
  const socket = dgram.createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  const messages = on(socket, 'message');
  t.teardown(() => socket.close());
  return {
    address: `udp:127.0.0.1:${socket.address().port}`,
    next: async () => String((await messages.next()).value[0]),
  };
}

async function startLogged(t, log, target, listener) {
  const { address, next } = await startSyslog(t);
  const targets = [{ address, header: 'raw', ...target }];
  return {
    next,
    ...(await startScripted(t, undefined, { listener: { ...listener, log: { ...log, targets } } })),
  };
}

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
