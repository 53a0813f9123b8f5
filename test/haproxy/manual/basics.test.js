import test from 'ava';
import { check, serve } from '#support/manual.js';
import { send } from '#support/origin.js';

const DEFAULTS =
  'defaults\n mode http\n timeout client 9s\n timeout server 9s\n timeout connect 9s';

test('a frontend answers from a file, logs the request and counts it', async (t) => {
  const { ports, nextLog, ask } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      log SYSLOG format raw local0
      log-format "%f %ST %HP"
      http-request return content-type text/plain file DIR/page`,
    { page: 'hello' },
  );
  t.like(await send(ports.in, { path: '/a?b' }), { status: 200, body: 'hello' });
  t.is(await nextLog(), 'in 200 /a');
  t.regex(await ask('show stat in 1 -1 typed'), /\.req_tot\.1:\w+:u64:1\n/);
});

test('a misspelt keyword is an error that names its line', async (t) => {
  const { valid, output } = await check(t, 'frontend in\n bind :1\n mod http');
  t.false(valid);
  t.regex(output, /haproxy\.cfg:3/);
});
