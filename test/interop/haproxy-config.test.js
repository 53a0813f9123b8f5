// Whole configurations on HAProxy and on Pillion: the client and the server must see the same.
import net from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { Peer } from '#support/wire.js';

const DEFAULTS = `
  defaults
    mode http
    timeout connect 30s
    timeout client 30s
    timeout server 30s`;
const OWN_FIELDS = /^(date|connection|keep-alive|content-length|transfer-encoding)$/;

const comparable = (headers) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !OWN_FIELDS.test(name)));

function startEcho(t, name) {
  return startOrigin(t, async (request, response) => {
    const { method, url, headers } = request;
    const seen = JSON.stringify({
      name,
      method,
      url,
      body: await text(request),
      headers: Object.entries(comparable(headers)).sort(),
    });
    response.writeHead(url.includes('missing') ? 404 : 200, { 'x-served': 'secret' }).end(seen);
  });
}

/** Starts both programs, and compares what `observe` gives for each, request by request. */
async function compare(t, config, requests, observe) {
  const seen = [];
  for (const program of ['pillion', 'haproxy']) {
    const { ports } = await startConfig(t, program, config);
    const results = [];
    for (const request of requests)
      results.push({ request, result: await observe(ports.IN, request) });
    seen.push(results);
  }
  t.deepEqual(seen[0], seen[1]);
  t.true(new Set(seen[0].map(({ result }) => JSON.stringify(result))).size > 2);
}

async function overHttp(port, request) {
  const { status, headers, body } = await send(port, {
    ...request,
    headers: { host: 'shop.example', ...request.headers },
  });
  return { status, headers: comparable(headers), body };
}

test('routing by maps and ACL files, with captures, ids and server rules', async (t) => {
  const [a, b] = await Promise.all(['a', 'b'].map((name) => startEcho(t, name)));
  const hosts = scratchFile(t, '# hosts\napi.example api\nold.example gone\n', 'hosts.map');
  const moved = scratchFile(t, '/docs /manual\n/docs/v1 /archive\n', 'moved.map');
  const agents = scratchFile(t, 'badbot\ncrawler 2\n', 'agents.lst');
  const config = `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_IN
      capture request header X-Tag len 4
      unique-id-format id-%[req.hdr(x-tag)]
      unique-id-header X-Id
      option forwardfor header X-Client
      http-request deny if { hdr_sub(user-agent) -i -f ${agents} }
      http-request redirect code 308 location %[path,map_beg(${moved})] if { path,map_beg(${moved}) -m found }
      http-request set-map(${hosts}) %[urlp(host)] api if { path /register }
      http-response set-header x-tag %[capture.req.hdr(0)]
      http-response del-header x-served
      use_backend %[req.hdr(host),lower,map(${hosts})]
      default_backend web
    backend web
      http-send-name-header X-Server
      use-server second if { urlp(pin) -m found }
      server first ${a.address}
      server second ${b.address} weight 0
    backend api
      http-request replace-path /v1/(.*) /\\1
      server only ${b.address}`;
  const requests = [
    { path: '/', headers: { 'x-tag': 'abcdefg' } },
    { path: '/?pin=1', headers: { 'x-tag': 'p', 'x-server': 'forged' } },
    { path: '/v1/items?a=b', headers: { host: 'API.example', 'x-tag': 'q' } },
    { path: '/', headers: { host: 'old.example', 'x-tag': 'r' } },
    { path: '/docs/v1/a' },
    { path: '/docs/v2' },
    { path: '/', headers: { 'user-agent': 'My Crawler 2.0' } },
    { path: '/register?host=new.example', headers: { 'x-tag': 's' } },
    { path: '/v1/x', headers: { host: 'new.example', 'x-tag': 't' } },
  ];
  await compare(t, config, requests, overHttp);
});

test('logins, buffered bodies, error pages and a monitor', async (t) => {
  const origin = await startEcho(t, 'a');
  const page = (status, more = '') =>
    scratchFile(
      t,
      `HTTP/1.1 ${status} No\r\ncontent-type: text/plain\r\n${more}\r\npage ${status}\n`,
    );
  const config = `
    userlist staff
      group admins users ada
      user ada insecure-password first
      user bob insecure-password second
    http-errors pages
      errorfile 401 ${page(401)}
      errorfile 404 ${page(404, 'x-page: yes\r\n')}
    ${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_IN
      errorfiles pages
      http-error status 200 content-type text/plain string alive
      monitor-uri /alive
      monitor fail if { hdr(x-sick) -m found }
      option http-buffer-request
      http-request auth realm Staff if { path_beg /staff } !{ http_auth(staff) }
      http-request deny if { path_beg /staff/admin } !{ http_auth_group(staff) admins }
      http-request set-header x-item %[req.body_param(item)] if METH_POST
      http-response deny deny_status 404 if { status 404 }
      use_backend empty if { path /nowhere }
      default_backend app
    backend empty
    backend app
      server a ${origin.address}`;
  const requests = [
    { path: '/alive' },
    { path: '/alive', headers: { 'x-sick': '1' } },
    { path: '/staff' },
    { path: '/staff', auth: 'bob:wrong' },
    { path: '/staff', auth: 'bob:second' },
    { path: '/staff/admin', auth: 'bob:second' },
    { path: '/staff/admin', auth: 'ada:first' },
    { path: '/order', method: 'POST', body: 'count=2&item=tea' },
    { path: '/missing' },
    { path: '/nowhere' },
  ];
  await compare(t, config, requests, overHttp);
});

test('TCP sessions are routed and refused by their first bytes', async (t) => {
  const [a, b] = await Promise.all(
    ['a', 'b'].map((name) =>
      listen(
        t,
        net.createServer((socket) =>
          socket.once('data', (bytes) => socket.end(`${name}:${bytes}`)),
        ),
      ),
    ),
  );
  const config = `${DEFAULTS}
      mode tcp
    frontend in
      bind 127.0.0.1:PORT_IN
      tcp-request inspect-delay 30s
      tcp-request content reject if { req.payload(0,4) -m str QUIT }
      tcp-request content accept if { req.len ge 4 }
      use_backend ssh if { req.payload(0,4) -m bin 5353482d }
      default_backend other
    backend ssh
      server a ${a.address}
    backend other
      tcp-response inspect-delay 30s
      tcp-response content reject if { res.payload(2,4) -m str HIDE }
      server b ${b.address}`;
  await compare(t, config, ['SSH-2.0', 'HELO x', 'QUIT now', 'HIDE me'], (port, bytes) =>
    new Peer(net.connect(port, '127.0.0.1')).write(bytes).rest(),
  );
});
