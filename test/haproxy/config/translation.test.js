import { writeFileSync } from 'node:fs';
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { toYaml } from '#sidecar/config/yaml.js';
import { evaluate } from '#sidecar/haproxy/config/predicates.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion, startPillion } from '#support/process.js';

async function load(t, text) {
  const file = scratchFile(t, text, 'haproxy.cfg');
  const loaded = await loadChecked([file], 'whole');
  return { ...loaded, problems: loaded.problems.map((line) => line.replace(`${file}:`, '')) };
}

/** Runs the configuration by way of its YAML, which must give the same resources. ORIGIN echoes headers. */
async function serve(t, text) {
  const origin = await startOrigin(t, ({ headers }, response) =>
    response.end(JSON.stringify(headers)),
  );
  const { resources, problems } = await load(t, text.replaceAll('ORIGIN', origin.address));
  t.deepEqual(problems, []);
  const converted = (await loadChecked([scratchFile(t, toYaml(resources))], 'whole')).resources;
  const byKey = (list) =>
    Object.fromEntries(list.map(({ kind, name, spec }) => [`${kind} ${name}`, spec]));
  t.deepEqual(byKey(converted), byKey(resources));
  const { engine, portOf } = await startEngine(t);
  t.deepEqual(await engine.apply({ source: 'file', put: converted, complete: true }), []);
  const ask = (listener, options) => send(portOf(listener), options);
  return {
    ask,
    seen: async (listener, options) => JSON.parse((await ask(listener, options)).body),
  };
}

test('rules of named defaults, and of a listen section, run once and first', async (t) => {
  const { seen } = await serve(
    t,
    `
    defaults plain
      mode http
    defaults base
      mode http
      http-request add-header via-rule base
    frontend outer
      bind 127.0.0.1:0
      http-request add-header via-rule outer
      default_backend both
    listen both from plain
      bind 127.0.0.1:0
      http-request add-header via-rule both
      server a ORIGIN`,
  );
  t.is((await seen('outer'))['via-rule'], 'base, outer, both');
  t.is((await seen('both'))['via-rule'], 'both');
});

test('quotes, variables and conditional blocks', async (t) => {
  const { seen } = await serve(
    t,
    String.raw`
    global
      setenv PLACE "the shop"
    listen in
      mode http
      bind ipv4@127.0.0.1:0
    .if !defined(PLACE)
      nonsense
    .elif version_atleast(3.0) && !(0 || feature(WURFL))
      http-request set-header a "$PLACE/${'$'}{NOT_SET-else}"' $PLACE'\ \#\x21 # a comment
    .else
      nonsense
    .endif
      server a ORIGIN`,
  );
  t.is((await seen('in')).a, 'the shop/else $PLACE #!');
});

test('backends by condition and by name, one X-Forwarded-For, and error files', async (t) => {
  const page = scratchFile(
    t,
    'HTTP/1.0 503 Away\r\nX-Note: 100%\r\nContent-Length: 9\r\n\r\nback soon',
    'page.http',
  );
  const { ask, seen } = await serve(
    t,
    `
    defaults
      mode http
      option forwardfor
    frontend in
      bind 127.0.0.1:0
      errorfile 503 ${page}
      errorfile 403 /dev/null
      http-request deny if { path /hush }
      use_backend app if { path /app }
      use_backend %[hdr(to)]
    backend app
      http-request allow
      server a ORIGIN`,
  );
  t.is((await seen('in', { path: '/app' }))['x-forwarded-for'], '127.0.0.1');
  t.is((await ask('in', { headers: { to: 'app' } })).status, 200);
  t.like(await ask('in', { headers: { to: 'nowhere' } }), {
    status: 503,
    body: 'back soon',
    headers: { 'x-note': '100%' },
  });
  await t.throwsAsync(ask('in', { path: '/hush' }), { code: 'ECONNRESET' });
});

test('a connection rule refuses before any request', async (t) => {
  const { ask } = await serve(
    t,
    `
    listen in
      bind 127.0.0.1:0
      tcp-request connection reject if LOCALHOST
      server a ORIGIN`,
  );
  await t.throwsAsync(ask('in'), { message: /ECONNRESET|EPIPE|hang up/ });
});

test('all faults are reported together, with their lines, and idle tuning gets one notice', async (t) => {
  const lines = [
    'global',
    'nbthread 4',
    'noepoll',
    'listen in',
    'bind :1 sideways',
    'timeout sever 1s',
    'timeout client 25d',
    'server a b:1',
    'server a b:2',
    'mode http extra',
    '.if 1',
  ];
  const { problems, notices } = await load(t, lines.join('\n'));
  t.deepEqual(
    problems.map((line) => line.replace(/ at .*/, '')),
    [
      '11  this .if has no .endif',
      '5  unknown or unsupported keyword "sideways"',
      '6  unknown or unsupported keyword "timeout sever"; did you mean "timeout server"?',
      '7  25d is longer than 24.8 days',
      '10  unexpected "extra"',
      '9  servers[in/a].name: is already defined',
    ],
  );
  t.deepEqual(notices, ['accepted, and without effect here: nbthread, noepoll']);
  t.regex(
    (await load(t, 'listen in\nbind :1\ntcp-request connection set-src hdr(a)')).problems[0],
    /^3 .*needs an HTTP message/,
  );
});

test('conditions answer as 3.4, and -cc tells true from false from unreadable', async (t) => {
  const versions = ['2.9', '3.4-dev3', '3.4.0', '3.4.1', '3.10'];
  t.deepEqual(
    versions.map((version) => evaluate(`version_atleast(${version})`)),
    [true, true, true, false, false],
  );
  const answers = await Promise.all(
    ['streq(a,a)', 'feature(WURFL)', 'maybe('].map((text) => pillion('-cc', text)),
  );
  t.deepEqual(
    answers.map(({ code }) => code),
    [0, 1, 2],
  );
});

testOnEachDriver(
  '-f serves, reloads in place, survives a bad reload, and stops softly',
  async (t, io) => {
    const config = (status) =>
      `frontend in\n mode http\n bind 127.0.0.1:0\n http-request return status ${status}\n`;
    const file = scratchFile(t, config(201), 'cfg');
    const proxy = startPillion(t, ['-d', '-f', file], { PILLION_IO: io });
    const port = Number((await proxy.printed(/listening on \S+:(\d+)\n/))[1]);
    t.is((await send(port)).status, 201);
    for (const [status, message] of [
      [202, /are applied/],
      ['x', /keeps serving/],
    ]) {
      writeFileSync(file, config(status));
      proxy.signal('SIGUSR2');
      await proxy.printed(message);
      t.is((await send(port)).status, 202);
    }
    t.is(await proxy.stop('SIGUSR1'), 0);
  },
);
