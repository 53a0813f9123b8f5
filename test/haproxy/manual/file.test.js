// How a haproxy.cfg is read: what is an error, what only a warning, and what passes in silence.
import test from 'ava';
import { isWarning } from '#sidecar/haproxy/config/lines.js';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send } from '#support/origin.js';

const DEFAULTS = `defaults
  mode http
  timeout client 9s
  timeout server 9s
  timeout connect 9s`;

/** The lines, which ";" separates, follow those of a valid `listen` section. */
async function verdictOf(t, lines) {
  const text = `${DEFAULTS}\nlisten in\n bind 127.0.0.1:8001\n${lines.replaceAll(';', '\n')}`;
  const { valid, output } = await check(t, text);
  if (!valid) return 'error';
  const warns = output.split('\n').some((line) => line.startsWith('[WARNING]') || isWarning(line));
  return warns ? 'warning' : 'valid';
}

const verdicts = test.macro(async (t, expected, rows) => {
  for (const lines of rows) t.is(await verdictOf(t, lines), expected, lines);
});

test('slips that are passed over in silence', verdicts, 'valid', [
  'stats enable; stats realm Two Words; balance roundrobin please',
  'backend app for the shop',
  'ring recent; backing-file DIR/recent',
  'http-request deny unless { http_auth_bearer,jwt_verify_cert(RS256,DIR/later.pem) 1 }',
  'log $PILLION_UNSET:$PILLION_UNSET local0',
  'declare capture response len 50000',
  'bind 0:8002; bind 127.1:8003; bind stream+127.0.0.1:8004; bind mptcp4@127.0.0.1:8005',
  '"$PILLION_UNSET" is how a line is switched off',
  '.if defined($PILLION_UNSET) || version_atleast(3.4.0-1); .alert no; .endif',
  '.if !0x1 || !feature(PROMEX) || !feature(ZLIB); .alert no; .endif',
]);

test('what is only warned of', verdicts, 'warning', [
  'frontend web; bind :8002; balance leastconn',
  'frontend web; bind :8002; no option redispatch',
  'backend app; bind :8002',
  'backend app; default_backend in',
  'backend app; option httplog',
  'redirect prefix /new; http-request deny',
  'http-response allow; tcp-response content accept',
  'http-request deny; http-request allow if TRUE',
  'peers fleet; peer nameless',
  'timeout client 30sec',
  'timeout client 30',
  'mode tcp; option forwardfor',
  'mode tcp; cookie id insert',
  'userlist staff; userlist staff',
  'mode tcp; http-request deny',
  'listen idle',
  'frontend counters; stick-table type ip size 1k',
]);

test('what is refused', verdicts, 'error', [
  'frontend web; bind :8002; default-server inter 1s',
  'defaults; description shared',
  'id 7; backend app; id 7',
  'server a 127.0.0.1:1 id 2; server b 127.0.0.1:2 id 2',
  'use_backend in',
  'default_backend in',
  'http-request set-header x-a "$PILLION_UNSET"',
  'acl odd path "" /a',
  '.notice two words',
]);

testOnPillion('what only HAProxy 2.6 takes is warned of', verdicts, 'warning', [
  'frontend web; bind :8002; backend web',
  'server a 127.0.0.1:1 "$PILLION_UNSET"',
]);

testOnPillion('the processes of HAProxy 2.6 are passed over', verdicts, 'valid', [
  'bind-process 1; bind :8002 process 1',
]);

test('addresses expand variables outside of quotes, and other words do not', async (t) => {
  const { ports } = await serve(
    t,
    `setenv HOST 127.0.0.1
    setenv INNER PORT_inner
    ${DEFAULTS}
    listen outer
      bind $HOST:PORT_outer
      server next \${HOST}:$INNER source $HOST
    frontend inner
      bind \${HOST}:\${INNER}
      retries 5
      http-request return content-type text/plain string $HOST`,
  );
  t.like(await send(ports.outer), { status: 200, body: '$HOST' });
});

test('a template may repeat the names of another', async (t) => {
  const lines = 'server-template web 2 127.0.0.1:1; server-template web 1-3 127.0.0.1:2';
  t.not(await verdictOf(t, lines), 'error');
});
