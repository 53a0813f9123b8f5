// Scripts at work on streams: actions, services, filters, sockets and requests.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import test from 'ava';
import { testOnEachDriver } from '#support/engine.js';
import { askH2, connectH2 } from '#support/h2.js';
import { freePort, listen, send } from '#support/origin.js';
import { until } from '#support/wire.js';
import { answering, RUN, startLua } from './support.js';

const SERVE = { httpRequest: ['use-service lua.serve'] };
const echo = (request, response) => request.pipe(response);
const serving = (body, mode = 'http') =>
  `core.register_service("serve", "${mode}", function(applet) ${body} end)`;
const COPY = `repeat local part = applet:receive(10000); applet:send(part) until part == ""`;

function filtering(callbacks) {
  return `local F = {}; F.__index = F
    function F:new() return setmetatable({}, F) end
    function F:start_analyze(txn, channel) filter.register_data_filter(self, channel) end
    ${callbacks}
    core.register_filter("f", F, function(f) return f end)`;
}
const FILTERED = { filters: [{ lua: { name: 'f' } }] };

async function post(port, body) {
  const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent: false });
  return buffer((await once(request.end(body), 'response'))[0]);
}

testOnEachDriver('an HTTP service passes every byte intact', async (t, io) => {
  const { port } = await startLua(t, serving(`applet:start_response(); ${COPY}`), SERVE, { io });
  const body = randomBytes(3_000_000);
  t.true((await post(port, body)).equals(body));
});

testOnEachDriver('a TCP service passes every byte intact', async (t, io) => {
  const listener = { mode: 'tcp', tcpRequestContent: ['use-service lua.serve'] };
  const { port } = await startLua(t, serving(COPY, 'tcp'), listener, { io });
  const body = randomBytes(1_000_000);
  t.true((await buffer(net.connect(port, '127.0.0.1').end(body))).equals(body));
});

testOnEachDriver('a service is held up by a client that does not read', async (t, io) => {
  const source = `sent = 0
    ${serving(`applet:start_response()
      local part = ("x"):rep(65536)
      while sent < 4000 do applet:send(part); sent = sent + 1 end`)}
    ${answering('return sent')}`;
  const httpRequest = [...RUN.httpRequest, ...SERVE.httpRequest];
  const { port } = await startLua(t, source, { httpRequest }, { io });
  const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response');
  const count = async () => Number((await send(port, { path: '/run' })).body);
  let sent = await count();
  for (let before = -1; before !== sent; sent = await count()) before = sent;
  t.true(sent < 4000);
  response.destroy();
});

test("a service's response passes response rules, over HTTP/2 too", async (t) => {
  const source = serving('applet:start_response(); applet:send(applet.version)');
  const { port } = await startLua(t, source, { ...SERVE, httpResponse: ['set-header x-a b'] });
  t.like(await askH2(connectH2(t, port)), { body: 'HTTP/2.0' });
  t.like(await send(port, { method: 'HEAD' }), { body: '', headers: { 'x-a': 'b' } });
});

test('a service that breaks its word fails its stream', async (t) => {
  const source = serving(`if applet.qs == "" then return end
    applet:add_header("content-length", 3); applet:start_response(); applet:send(applet.qs)`);
  const { port, messages } = await startLua(t, source, SERVE);
  t.is((await send(port)).status, 500);
  await t.throwsAsync(send(port, { path: '/?ab' }));
  await t.throwsAsync(send(port, { path: '/?abcd' }));
  t.is((await send(port, { path: '/?abc' })).body, 'abc');
  t.regex(messages.join('\n'), /without a response\n.*less than.*\n.*lua:2: send: .*more than/);
});

test('a script cannot split a header', async (t) => {
  const body = 'txn:done { headers = { a = "b\\r\\nforged: c" } }';
  const { headers } = await send((await startLua(t, answering(body), RUN)).port, { path: '/run' });
  t.like(headers, { a: 'b  forged: c', forged: undefined });
});

test('an action that yields is called again, and others run after the response', async (t) => {
  const source = `core.register_action("again", { "http-req" }, function(txn)
      txn:set_priv((txn:get_priv() or 0) + 1)
      act.wake_time(1)
      if txn:get_priv() < 3 then return act.YIELD end
    end)
    core.register_action("tell", { "http-after-res" }, function(txn)
      txn.http:res_set_header("x-calls", txn:get_priv())
    end)`;
  const listener = { httpRequest: ['lua.again'], httpAfterResponse: ['lua.tell'] };
  t.like(await send((await startLua(t, source, listener)).port), { headers: { 'x-calls': '3' } });
});

testOnEachDriver('a filter changes the size of both bodies', async (t, io) => {
  const source = filtering(`function F:http_payload(txn, message)
    if message:eom() then message:append(message:is_resp() and "\\255" or "\\0") end
  end`);
  const { port } = await startLua(t, source, FILTERED, { io, handler: echo });
  const body = randomBytes(500_000);
  t.true((await post(port, body)).equals(Buffer.concat([body, Buffer.of(0, 255)])));
});

test('a filter keeps payload back, waits, and sees the end', async (t) => {
  const source = filtering(`function F:http_headers()
      self.waited = not self.waited
      filter.wake_time(1)
      return self.waited and filter.WAIT or filter.CONTINUE
    end
    function F:http_payload(txn, message)
      if not message:eom() then return 0 end
      message:set("<" .. message:body() .. ">")
    end
    function F:http_end(txn, message) core.Info("end " .. tostring(message:is_resp())) end
    function F:end_analyze(txn, channel) core.Info("over " .. tostring(channel:is_resp())) end`);
  const handler = async (request, response) => response.end(await buffer(request));
  const { port, messages } = await startLua(t, source, FILTERED, { handler });
  t.is(String(await post(port, 'a')), '<<a>>');
  await until(() => messages.includes('info lua: over true'));
  t.regex(messages.join(), /end false.*end true.*over false.*over true/);
  t.is((await send(port, { method: 'POST', body: 'a'.repeat(200_000) })).status, 500);
  t.regex(messages.at(-3) + messages.at(-2) + messages.at(-1), /keeps payload back/);
});

test('a filter edits a TCP session', async (t) => {
  const source = filtering(`function F:tcp_payload(txn, channel)
    if channel:is_resp() then channel:set(channel:data():upper()) end
  end`);
  const { port } = await startLua(t, source, { ...FILTERED, mode: 'tcp' });
  const socket = net.connect(port, '127.0.0.1');
  socket.write('GET / HTTP/1.0\r\n\r\n');
  t.regex(String(await buffer(socket)), /CONNECTION: CLOSE\r\n\r\nOK$/);
});

test("a TCP action waits for the server's bytes, and edits them", async (t) => {
  const source = `core.register_action("edit", { "tcp-res" }, function(txn)
    txn.res:prepend(txn.res:getline():reverse())
  end)`;
  const peer = await listen(
    t,
    net.createServer((socket) => socket.end('abc\nrest')),
  );
  const more = { servers: [{ name: 'app/a', address: `127.0.0.1:${peer.port}` }] };
  const listener = { mode: 'tcp', tcpResponseContent: ['lua.edit'] };
  const { port } = await startLua(t, source, listener, { more });
  t.is(String(await buffer(net.connect(port, '127.0.0.1'))), '\ncbarest');
});

test('a dead or silent peer gives a socket and a request a timely error', async (t) => {
  const silent = await listen(t, net.createServer());
  const body = `local port = txn.f:query()
    local socket = core.tcp()
    local connected, fault = socket:connect("127.0.0.1:" .. port)
    socket:settimeout(0.02)
    if connected then fault = select(2, socket:receive()) end
    local url = "http://127.0.0.1:" .. port
    return fault .. " " .. core.httpclient():get { url = url, timeout = connected and 20 }.status`;
  const { port } = await startLua(t, answering(body), RUN);
  t.is((await send(port, { path: `/run?${silent.port}` })).body, 'timeout 504');
  t.is((await send(port, { path: `/run?${await freePort()}` })).body, "Can't connect 503");
});

test("a socket that is waited on closes with its client's stream", async (t) => {
  const server = net.createServer();
  const peer = await listen(t, server);
  const body = `local socket = core.tcp()
    socket:connect("127.0.0.1", ${peer.port}); socket:send("x"); socket:receive()`;
  const { port } = await startLua(t, answering(body), RUN);
  const client = net.connect(port, '127.0.0.1');
  client.write('GET /run HTTP/1.1\r\nhost: a\r\n\r\n');
  const [socket] = await once(server, 'connection');
  await once(socket, 'data');
  client.resetAndDestroy();
  await t.notThrowsAsync(once(socket, 'end'));
});
