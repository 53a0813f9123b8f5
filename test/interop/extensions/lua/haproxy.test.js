// The same Lua scripts, under Debian's haproxy and under Pillion.
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { startOrigin } from '#support/origin.js';

const FOLDER = resolve('test/interop/extensions/lua/scripts');
const SERVICES = 'echo chunks map helpers socket client servers task'.split(' ');

const configOf = (origin) => `
  global
    lua-prepend-path ${FOLDER}/?.lua
    lua-load ${FOLDER}/http.lua
    lua-load-per-thread ${FOLDER}/tcp.lua
    tune.lua.maxmem 64
    tune.lua.session-timeout 20s
    stats socket 127.0.0.1:PORT_cli level admin
  defaults
    mode http
    timeout client 20s
    timeout server 20s
    timeout connect 20s
  frontend web
    bind 127.0.0.1:PORT_web
    option http-buffer-request
    http-request track-sc0 str(key) table app if { path /edit }
    http-request sc-inc-gpc0(0)
    ${SERVICES.map((name) => `http-request use-service lua.${name} if { path /${name} }`).join('\n')}
    http-request lua.reply if { path /reply }
    http-request lua.samples if { path /samples }
    http-request lua.code if { path /code }
    http-request return status 200 hdr x-a "%[lua.join(a,b)] %[lua.number] %[lua.early] %[path,lua.reverse(!)] (%[lua.nothing])" if { path /fetch }
    http-request deny deny_status 410 if { path /code } { lua.number 9223372036854775807 } { lua.early early }
    http-request lua.edit added if { path /edit }
    http-response lua.mark if { var(txn.count) -m found }
    http-response set-header x-private %[lua.private] if { var(txn.count) -m found }
    default_backend app
  frontend filtered
    bind 127.0.0.1:PORT_filtered
    filter lua.shout word-
    default_backend app
  backend app
    stick-table type string size 10 store gpc0
    server origin 127.0.0.1:${origin}
  backend spare
    server one 127.0.0.1:9
  defaults
    timeout client 20s
    timeout server 20s
    timeout connect 20s
  frontend lines
    bind 127.0.0.1:PORT_lines
    tcp-request content use-service lua.lines
  frontend refuse
    bind 127.0.0.1:PORT_refuse
    tcp-request inspect-delay 20s
    tcp-request content lua.refuse
  listen rewrite
    bind 127.0.0.1:PORT_rewrite
    tcp-request inspect-delay 20s
    tcp-request content lua.rewrite
    server origin 127.0.0.1:${origin}
`;

const ownFields = (headers) =>
  Object.entries(headers)
    .filter(([name]) => name.startsWith('x-'))
    .sort();

async function ask(port, path, { body, ...options } = {}) {
  const request = http.request({ host: '127.0.0.1', port, path, agent: false, ...options });
  const [response] = await once(request.end(body), 'response');
  const text = (await buffer(response)).toString('latin1');
  return { status: response.statusCode, fields: ownFields(response.headers), text };
}

async function talk(port, text) {
  const socket = net.connect(port, '127.0.0.1');
  socket.write(text, 'latin1');
  return (await buffer(socket)).toString('latin1');
}

async function observe(t, program, origin) {
  const MAP = scratchFile(t, '/one first\n/two second\n', 'paths.map');
  const { ports } = await startConfig(t, program, configOf(origin), { MAP });
  const { web } = ports;
  const edited = { 'x-gone': '1', 'x-old': 'abc', 'x-many': ['a', 'b'] };
  const body = Buffer.from('one\n\0\xfftwo', 'latin1');
  const seen = {
    edit: await ask(web, '/edit', { headers: edited }),
    echo: await ask(web, '/echo?a=b', { method: 'POST', headers: { 'x-a': 'b' }, body }),
    filter: await ask(ports.filtered, '/filter', { method: 'POST', body: 'abc' }),
    lines: await talk(ports.lines, 'one\n\0a\xff'),
    refuse: await talk(ports.refuse, 'now\n'),
    rewrite: /\/LOUD/.test(await talk(ports.rewrite, 'get /loud http/1.0\r\nhost: a\r\n\r\n')),
    command: await talk(ports.cli, 'say hello to you\n'),
  };
  for (const name of ['fetch', 'reply', 'samples', 'chunks', 'map', 'helpers', 'servers', 'task'])
    seen[name] = await ask(web, `/${name}`);
  for (const name of ['socket', 'client']) seen[name] = await ask(web, `/${name}?${origin}`);
  for (const code of ['CONTINUE', 'STOP', 'DENY', 'ERROR', 'INVALID'])
    seen[code] = (await ask(web, `/code?code=${code}`)).status;
  return seen;
}

test('the same scripts behave alike under haproxy and Pillion', async (t) => {
  const origin = await startOrigin(t, async (request, response) => {
    const { method, url, headers } = request;
    const body = (await buffer(request)).toString('latin1');
    response.setHeader('x-origin', 'here');
    response.end(`${method} ${url} ${ownFields(headers).join(' ')} ${JSON.stringify(body)}`);
  });
  const theirs = await observe(t, 'haproxy', origin.port);
  t.like(theirs, { edit: { status: 201 }, reply: { text: '\x01\x80\xff' }, rewrite: true });
  for (const name of SERVICES) t.is(theirs[name].status, 200, name);
  const ours = await observe(t, 'pillion', origin.port);
  for (const name of Object.keys(theirs)) t.deepEqual(ours[name], theirs[name], name);
});
