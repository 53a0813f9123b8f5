// php-fpm behind Pillion, and behind HAProxy for comparison.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { send } from '#support/origin.js';
import { eventually } from '#support/peers.js';
import { startProgram } from '#support/process.js';

const SCRIPTS = {
  'www/index.php': 'echo json_encode($_SERVER);',
  'www/sum.php': 'echo md5(file_get_contents("php://input"));',
  'www/big.php': 'echo str_repeat("0123456789", 300000);',
  'www/moved.php': 'header("Location: /there"); setcookie("a", "1"); setcookie("b", "2");',
  'www/noisy.php': 'error_log("out of cheese"); http_response_code(418); echo "tea";',
  'www/crash.php': 'posix_kill(getmypid(), 9);',
  'secret.php': 'echo "secret";',
};

async function startPhp(t) {
  const folder = scratchFolder(t);
  const socket = join(folder, 'php.sock');
  const config = join(folder, 'php-fpm.conf');
  mkdirSync(join(folder, 'www'));
  for (const [name, code] of Object.entries(SCRIPTS))
    writeFileSync(join(folder, name), `<?php ${code}`);
  writeFileSync(
    config,
    `[global]\nerror_log = ${folder}/log\n[www]\nlisten = ${socket}\nping.path = /ping
pm = static\npm.max_children = 8\n`,
  );
  const program = readdirSync('/usr/sbin').find((name) => name.startsWith('php-fpm'));
  const php = startProgram(t, [`/usr/sbin/${program}`, '-F', '-R', '-y', config]);
  // Killing the master would leave its workers behind.
  t.teardown(() => php.stop());
  await eventually(() => existsSync(socket));
  return { socket, docroot: join(folder, 'www') };
}

const configOf = ({ socket, docroot }) => `
  global
    log stdout format raw local0
  defaults
    mode http
    timeout connect 10s
    timeout client 30s
    timeout server 30s
  fcgi-app php
    log-stderr global
    docroot ${docroot}
    index index.php
    path-info ^(/.+\\.php)(/.*)?$
    acl trusted hdr(x-trusted) -m found
    pass-header authorization if trusted
    set-param GREETING "hello %[method]"
    set-param NEVER x unless TRUE
  frontend web
    bind 127.0.0.1:PORT_web
    default_backend php
  backend php
    use-fcgi-app php
    http-reuse always
    server s ${socket} proto fcgi
`;

const COMPARED =
  `GATEWAY_INTERFACE REQUEST_METHOD REQUEST_URI QUERY_STRING DOCUMENT_ROOT SCRIPT_NAME
  SCRIPT_FILENAME PATH_INFO PATH_TRANSLATED SERVER_NAME SERVER_PROTOCOL REMOTE_ADDR CONTENT_TYPE
  CONTENT_LENGTH HTTP_HOST HTTP_X_THING HTTP_AUTHORIZATION HTTP_PROXY GREETING NEVER`.split(/\s+/);

test('a script gets the same parameters as under HAProxy', async (t) => {
  const config = configOf(await startPhp(t));
  const proxies = [
    await startConfig(t, 'pillion', config),
    await startConfig(t, 'haproxy', config),
  ];
  const headers = { host: 'site', 'x-thing': 'x'.repeat(300), authorization: 'Bearer t' };
  for (const request of [
    { path: '/?a=1&b=%20', headers },
    { path: '/index.php/some%20thing/?q', headers: { ...headers, 'x-trusted': '1' } },
    {
      path: '/index.php?q',
      method: 'POST',
      body: 'a',
      headers: { ...headers, 'content-type': 'a/b' },
    },
  ]) {
    const [ours, theirs] = await Promise.all(
      proxies.map(async ({ ports }) => {
        const params = JSON.parse((await send(ports.web, request)).body);
        return Object.fromEntries(COMPARED.map((name) => [name, params[name]]));
      }),
    );
    t.deepEqual(ours, theirs);
  }
});

test('bodies, statuses, stderr and a crash of PHP are all handled', async (t) => {
  const proxy = await startConfig(t, 'pillion', configOf(await startPhp(t)));
  const get = (path, options) => send(proxy.ports.web, { path, ...options });
  for (const [size, headers] of [
    [0, {}],
    [3_000_000, { 'content-type': 'a/b' }],
    [200_000, { 'content-type': 'a/b', 'transfer-encoding': 'chunked' }],
  ]) {
    const body = Buffer.alloc(size, 'abcdefg');
    const sum = createHash('md5').update(body).digest('hex');
    t.is((await get('/sum.php', { method: 'POST', body, headers })).body, sum);
  }
  t.true((await get('/big.php')).body === '0123456789'.repeat(300_000));
  t.like(await get('/big.php', { method: 'HEAD' }), { status: 200, body: '' });
  t.like(await get('/moved.php'), {
    status: 302,
    headers: { location: '/there', 'set-cookie': ['a=1', 'b=2'] },
  });
  t.like(await get('/noisy.php'), { status: 418, body: 'tea' });
  await proxy.printed(/out of cheese/);
  t.is((await get('/missing.php')).status, 404);
  t.is((await get('/%2e%2e/secret.php')).status, 400);
  // As in HAProxy, the end of a reused connection is passed on as an end. The next try has a new one.
  await t.throwsAsync(get('/crash.php', { method: 'POST' }), { code: 'ECONNRESET' });
  t.is((await get('/crash.php', { method: 'POST' })).status, 502);
  const cookies = { a: 'a'.repeat(7000), b: 'b'.repeat(7000) };
  t.is(JSON.parse((await get('/', { headers: cookies })).body).HTTP_B, cookies.b);
});

test("an HTTP check reaches php-fpm's ping", async (t) => {
  const config = `${configOf(await startPhp(t)).trimEnd()} check
    option httpchk GET /ping
    option log-health-checks
    log global
    http-check expect string pong
  `;
  const proxy = await startConfig(t, 'pillion', config);
  t.regex((await proxy.printed(/Health check for server php\/s .*/))[0], /succeeded.*Layer7/);
});
