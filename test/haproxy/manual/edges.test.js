import test from 'ava';
import { serve } from '#support/manual.js';
import { send, startOrigin } from '#support/origin.js';

const DEFAULTS = `defaults
  mode http
  timeout client 9s
  timeout server 9s
  timeout connect 9s`;
const LOG = 'log SYSLOG format raw local0';

test('Forwarded extends the last field, and leaves out what is not valid', async (t) => {
  const { address } = await startOrigin(t, ({ headersDistinct }, response) =>
    response.end(headersDistinct.forwarded.join('|')),
  );
  const rows = [
    ['proto', { forwarded: ['for=_a', 'for=_b'] }, 'for=_a|for=_b,proto=http'],
    ['host-expr hdr(x) by-expr hdr(x)', { x: 'a"b c' }, 'host="";by=unknown'],
    ['for for_port-expr hdr(x)', { x: 'a b' }, 'for="127.0.0.1"'],
    ['by-expr ipv6(::2) by_port-expr int(65536)', {}, 'by="[::2]:_65536"'],
  ];
  const sections = rows.map(
    ([words], at) => `listen l${at}
      bind 127.0.0.1:PORT_l${at}
      option forwarded ${words}
      server s ${address}`,
  );
  const { ports } = await serve(t, [DEFAULTS, ...sections].join('\n'));
  for (const [at, [words, headers, expected]] of rows.entries())
    t.is((await send(ports[`l${at}`], { headers })).body, expected, words);
});

test('a stream that is shut down gets no answer, and is logged as connecting', async (t) => {
  let onRequest;
  const { address } = await startOrigin(t, () => onRequest());
  const { ports, ask, nextLog } = await serve(
    t,
    `${DEFAULTS}
      ${LOG}
      log-format "%ST %ts"
    listen web
      bind 127.0.0.1:PORT_web
      server s ${address}
    listen raw
      mode tcp
      bind 127.0.0.1:PORT_raw
      server s ${address}`,
  );
  for (const [name, line, ending] of [
    ['web', '500 KC', { code: 'ECONNRESET' }],
    ['raw', '0 KC', { message: 'socket hang up' }],
  ]) {
    const arrived = new Promise((resolve) => (onRequest = resolve));
    const closed = t.throwsAsync(send(ports[name]), ending);
    await arrived;
    await ask(`shutdown sessions server ${name}/s`);
    await closed;
    t.is(await nextLog(), line);
  }
});

test('a listen section serves by itself while its default backend is unpublished', async (t) => {
  const { address } = await startOrigin(t, 'own');
  const { ports, ask } = await serve(
    t,
    `${DEFAULTS}
    listen in
      bind 127.0.0.1:PORT_in
      default_backend other
      server s ${address}
    backend other
      http-request return status 200 content-type text/plain string other hdr x-last 1`,
  );
  const { headers } = await send(ports.in);
  t.deepEqual(Object.keys(headers).slice(0, 3), ['x-last', 'content-length', 'content-type']);
  await ask('unpublish backend other');
  t.is((await send(ports.in)).body, 'own');
  t.regex(await ask('set severity-output number; set server in/s addr 127.0.0.2'), /\[4]: IP ch/);
});

test('a head must leave the reserve of its buffer free', async (t) => {
  const { address } = await startOrigin(t, ({ headers }, response) =>
    response.setHeader('x', 'a'.repeat(Number(headers.size ?? 1))).end(),
  );
  const { ports } = await serve(
    t,
    ` tune.bufsize 8192
      tune.maxrewrite 6000
    ${DEFAULTS}
    listen in
      bind 127.0.0.1:PORT_in
      server s ${address}`,
  );
  for (const [headers, status] of [
    [{ x: 'a'.repeat(3500), size: 3500 }, 200],
    [{ x: 'a'.repeat(4200) }, 431],
    [{ size: 4200 }, 502],
  ])
    t.like(await send(ports.in, { headers }), { status });
});

test('logs show an empty capture, a table of other keys, and retries out of range', async (t) => {
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      ${LOG}
      log-format "<%hrl> %[sc0_get_gpt0(alike)] %[sc0_get_gpt0(wide)] %[sc0_trackers(text)] %[sc0_tracked(text)] %rc"
      capture request header empty len 9
      capture request header absent len 9
      stick-table type ip size 9
      http-request track-sc0 src
      default_backend alike
    backend alike
      stick-table type ip size 9 store gpt0
      retries 0
      http-request set-retries int(100),add(1)
      server s 127.0.0.1:PORT_closed
    backend wide
      stick-table type ipv6 size 9 store gpt0
    backend text
      stick-table type string size 9`,
  );
  await send(ports.in, { headers: { empty: '' } });
  t.is(await nextLog(), '< -> 0 - - 0 0');
});
