import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { serve, testOnPillion } from '#support/manual.js';
import { Peer } from '#support/wire.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 9s\n timeout server 9s\n timeout connect 9s';

function dial(t, port) {
  const socket = net.connect(port, '127.0.0.1');
  t.teardown(() => socket.destroy());
  return new Peer(socket);
}

test('each HTTP/1 request that cannot be parsed is a glitch', async (t) => {
  const { ports, ask } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      stick-table type ip size 9 store glitch_cnt
      tcp-request connection track-sc0 src
      http-request return`,
  );
  const rows = [
    ['GET / HTTP/1.1\r\nhost: a\r\nconnection: close', 0],
    ['junk', 1],
    ['GET / HTTP/1.1\r\nhost: a\r\ncontent-length: x', 2],
    ['GET / HTTP/1.1\r\nhost: a\r\nhost: b', 3],
  ];
  for (const [head, total] of rows) {
    await dial(t, ports.in).write(`${head}\r\n\r\n`).rest();
    t.regex(await ask('show table in'), new RegExp(`glitch_cnt=${total}\n`), head);
  }
});

test('the CLI knows a disabled frontend, and shows bytes up to the first zero', async (t) => {
  const { ask } = await serve(
    t,
    ` set-var proc.bytes bin(41ff0042)
    ${DEFAULTS}
    frontend on
      bind 127.0.0.1:PORT_on
    frontend off
      disabled
      bind 127.0.0.1:PORT_off`,
  );
  const rows = [
    ['enable frontend off', 'Frontend was previously shut down, cannot enable.'],
    ['disable frontend off', 'Frontend was previously shut down, cannot disable.'],
    ['shutdown frontend off', 'Frontend was already shut down.'],
    ['get var proc.bytes', 'proc.bytes: type=bin value=<A.>'],
  ];
  for (const [command, reply] of rows) t.is((await ask(command)).trim(), reply);
});

/** A stats socket for one client, which it has. */
async function startBusy(t) {
  const { ports } = await serve(
    t,
    ` stats socket 127.0.0.1:PORT_cli maxconn 1
    ${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in`,
  );
  const first = dial(t, ports.cli).write('prompt\n');
  await first.through('> ');
  return { first, connect: () => dial(t, ports.cli) };
}

test('clients beyond the limit of a stats socket are served when there is room', async (t) => {
  const { first, connect } = await startBusy(t);
  const [early, late] = [connect(), connect()];
  early.socket.end('echo early\n');
  late.write('echo late\n');
  await once(late.socket, 'connect');
  await first.write('echo first\n').through('first');
  first.write('quit\n');
  t.is(await early.rest(), 'early\n\n');
  t.is(await late.rest(), 'late\n\n');
});

testOnPillion('at most 100 clients wait at a stats socket', async (t) => {
  const { first, connect } = await startBusy(t);
  const silent = connect();
  silent.socket.end();
  t.is(await silent.rest(), '');
  const waiting = [];
  while (waiting.length < 100) {
    waiting.push(connect().write('echo served\n'));
    await once(waiting.at(-1).socket, 'connect');
  }
  t.is(await connect().rest(), '');
  first.write('quit\n');
  for (const client of waiting) t.is(await client.rest(), 'served\n\n');
});
