// What the manual of HAProxy's Lua API says.
import net from 'node:net';
import test from 'ava';
import { check, serve, testOnPillion } from '#support/manual.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { Authority } from '#support/pki.js';
import { handshake, pemOf } from '#support/tls-files.js';
import { Peer } from '#support/wire.js';

const HEAD = `tune.lua.bool-sample-conversion normal
  lua-load DIR/script.lua
  defaults
    mode http
    timeout client 60s
    timeout server 60s
    timeout connect 60s`;

/** The service "eval" runs the Lua in a request's body, and answers with its results. */
const EVAL = `
  function listed(pairable)
    local found = {}
    for key, value in pairs(pairable) do found[#found + 1] = key .. "=" .. tostring(value) end
    return table.concat(found, ",")
  end
  core.register_service("eval", "http", function(applet)
    local results = table.pack(pcall(load(applet:receive())))
    for at = 2, results.n do results[at] = tostring(results[at]) end
    applet:set_status(200)
    applet:start_response()
    applet:send(results[1] and table.concat(results, " ", 2, results.n) or "error")
  end)`;

async function start(t, { global = '', rules = '', rest = '', script = '', files }) {
  const proxy = await serve(
    t,
    `${global}\n${HEAD}
    frontend in
      bind 127.0.0.1:PORT_in
      ${rules}
      http-request use-service lua.eval if { path /eval }
    ${rest}`,
    { ...files, 'script.lua': `${EVAL}\n${script}` },
  );
  const evaluate = async (body) =>
    (await send(proxy.ports.in, { path: '/eval', method: 'POST', body })).body;
  const expect = async (rows) => {
    for (const [code, results] of rows) t.is(await evaluate(code), results, code);
  };
  return { ...proxy, evaluate, expect };
}

test('a Patref edits a map, at once or as a prepared version, and tells of changes', async (t) => {
  const { expect } = await start(t, {
    rules: 'http-request deny if { path,map(virt@m) -m found } || { path -f virt@l }',
    script: `events = core.queue()
      core.register_init(function()
        map, list = core.get_patref("virt@m"), core.get_patref("virt@l")
        map:event_sub({ "PAT_REF" }, function(event) events:push(event) end)
      end)`,
  });
  await expect([
    ['return core.get_patref("virt@none")', 'error'],
    ['return map:get_name(), map:is_map(), list:is_map()', 'virt@m true false'],
    ['return map:add("a", "1"), map.a, map.b, events:pop_wait()', 'true 1 nil PAT_REF_ADD'],
    ['return map:set("b", "2")', 'nil entry not found'],
    ['return map:set("a", "2"), map.a, events:pop_wait()', 'true 2 PAT_REF_SET'],
    ['map:set("b", "3", true) return listed(map), events:pop_wait()', 'a=2,b=3 PAT_REF_ADD'],
    ['return map:del("a"), map:del("a"), events:pop_wait()', 'true false PAT_REF_DEL'],
    ['return map:commit()', 'nil Nothing to do'],
    ['map:prepare() map:add_bulk({ c = "4" }) return listed(core.get_patref("virt@m"))', 'b=3'],
    ['return map:commit(), listed(map), events:pop_wait()', 'true c=4 PAT_REF_COMMIT'],
    ['return map:purge(), listed(map), events:pop_wait()', 'true  PAT_REF_CLEAR'],
    ['list:add_bulk({ "x" }) return list.x, listed(list)', 'true x=nil'],
  ]);
});

test('scripts see servers, their trackers, their checks and their changes', async (t) => {
  const origin = await startOrigin(t);
  const { expect, ask } = await start(t, {
    rest: `mailers post
        mailer one 127.0.0.1:${await freePort()}
      backend app
        email-alert mailers post
        email-alert from a@example.com
        email-alert to b@example.com
        email-alert level notice
        server a ${origin.address} check inter 10m
        server b ${origin.address} track a
      backend more
      frontend other
        bind 127.0.0.1:PORT_other`,
    script: `core.use_native_mailers_config()
      checks, changes = core.queue(), core.queue()
      core.event_sub({ "SERVER_CHECK" }, function(_, data) checks:push(data.check) end)
      core.register_init(function()
        app = core.backends.app
        a, b = app.servers.a, app.servers.b
        b:event_sub({ "SERVER_ADMIN", "SERVER_STATE" }, function(_, data) changes:push(data) end)
      end)`,
    global: 'max-spread-checks 1ms',
  });
  await ask('add server more/c 127.0.0.1:1; del server more/c; add server more/c 127.0.0.1:1');
  await expect([
    ['local c = checks:pop_wait() return c.result, c.reason.short, c.agent', 'PASSED L4OK false'],
    ['return a:tracking(), b:tracking():get_name(), #a:get_trackers()', 'nil a 1'],
    ['return a:is_dynamic(), a:get_rid()', 'false 0'],
    ['local c = core.backends.more.servers.c return c:is_dynamic(), c:get_rid()', 'true 1'],
    [
      'a:set_maint() local flags = changes:pop_wait().admin.new_admin return flags.MAINT, flags.IMAINT, flags.FMAINT',
      'true true false',
    ],
    [
      'local s = changes:pop_wait().state return s.admin, s.old_state, s.new_state',
      'true RUNNING STOPPED',
    ],
    [
      'local m = app:get_mailers() return m.log_level, m.smtp_to, (next(m.mailservers))',
      '5 b@example.com one',
    ],
    ['return (core.backends.more:get_mailers())', 'nil'],
    ['local p = core.frontends.other p:pause() return p:get_stats().status', 'PAUSED'],
    ['local p = core.frontends.other p:resume() return p:get_stats().status', 'OPEN'],
    [
      'local q = core.queue() q:alarm() core.register_task(function() q:push(7) end) while q:size() == 0 do core.wait() end return q:pop()',
      '7',
    ],
    ['return core.queue():push(nil)', 'error'],
    ['return core.silent', '-1'],
  ]);
});

test('one action has a function for each phase, and an error lets the next rule run', async (t) => {
  const origin = await startOrigin(t);
  const { ports, nextLog } = await start(t, {
    rules: `log SYSLOG format short local0 notice
      http-request lua.both
      http-request lua.fails
      http-response lua.both
      http-response set-header failed "[%[lua.fails]]"
      default_backend app`,
    rest: `backend app\n server a ${origin.address}`,
    script: `
      core.register_action("both", { "http-req" }, function(txn)
        txn:Warning("asked")
        txn:set_var("txn.made", tostring(txn:set_var("proc.unknown", 1, true)))
      end)
      core.register_action("both", { "http-res" }, function(txn)
        local reply = txn:reply({ status = 404, headers = { A = "x" } })
        txn.http:res_add_header("seen", txn:get_var("txn.made") .. " " .. reply.reason .. " " .. reply.headers.A[1])
      end)
      core.register_action("fails", { "http-req" }, function() error("no") end)
      core.register_fetches("fails", function() error("no") end)`,
  });
  t.like(await send(ports.in), {
    status: 200,
    headers: { seen: 'false Not Found x', failed: '[]' },
  });
  t.is(await nextLog(), '<4>asked');
});

testOnPillion('a script that stops at what only HAProxy has fails its stream', async (t) => {
  const { ports } = await start(t, {
    rules: `http-request lua.runs if { path /runs }
      http-request lua.loads if { path /loads }
      http-request return status 200`,
    script: `core.register_action("runs", { "http-req" }, function() os.execute("true") end)
      core.register_action("loads", { "http-req" }, function() require("written_in_c") end)`,
  });
  for (const path of ['/runs', '/loads']) t.is((await send(ports.in, { path })).status, 500);
});

test("a TCP service's reads can give up", async (t) => {
  const { ports } = await start(t, {
    rest: 'frontend raw\n mode tcp\n bind 127.0.0.1:PORT_raw\n tcp-request content use-service lua.raw',
    script: `core.register_service("raw", "tcp", function(applet)
      applet:send(tostring(applet:try_receive()) .. " " .. tostring(applet:receive(3, 1)) .. "\\n")
      applet:send(applet:receive(2, 60000) .. applet:try_receive() .. "\\n")
    end)`,
  });
  const client = new Peer(net.connect(ports.raw, '127.0.0.1'));
  t.is(await client.through('\n'), 'nil nil\n');
  t.is(await client.write('abcd').through('\n'), 'abcd\n');
  client.socket.destroy();
});

const RESIZING_FILTER = `
  local Resize = { id = "resize", flags = filter.FLT_CFG_FL_HTX }
  Resize.__index = Resize
  function Resize:new() return setmetatable({}, Resize) end
  function Resize:http_headers(txn, message)
    if not message:is_resp() then self.length = txn.f:query() return end
    message:set_body_len(tonumber(self.length) or "chunked")
    filter.register_data_filter(self, message.channel)
  end
  function Resize:http_payload(_, message)
    if not message:eom() and not self.waited then return 0 end
    if self.waited then
      message:append("!")
      return message:set_eom()
    end
    self.waited = true
    message:unset_eom()
    filter.wake_time(1)
    return 0
  end
  core.register_filter("resize", Resize, function(flt) return flt end)`;

async function startResizing(t) {
  const origin = await startOrigin(t, 'body');
  return start(t, {
    rules: 'filter lua.resize\n default_backend app',
    rest: `backend app\n server a ${origin.address}`,
    script: RESIZING_FILTER,
  });
}

test('a filter announces the length of the body that it makes, and holds back its end', async (t) => {
  const { ports } = await startResizing(t);
  t.like(await send(ports.in, { path: '/?5' }), {
    body: 'body!',
    headers: { 'content-length': '5' },
  });
  t.like(await send(ports.in, { path: '/?none' }), {
    body: 'body!',
    headers: { 'transfer-encoding': 'chunked' },
  });
});

testOnPillion('a body of another length than was announced never looks whole', async (t) => {
  const { ports } = await startResizing(t);
  for (const path of ['/?4', '/?6']) {
    const outcome = await send(ports.in, { path }).catch(() => ({ status: 'cut off' }));
    t.true([500, 'cut off'].includes(outcome.status), path);
  }
});

async function startSecure(t) {
  const authority = await Authority.create('mesh');
  const [first, second] = await Promise.all(
    ['first', 'second'].map((name) => authority.issue({ commonName: name })),
  );
  const proxy = await start(t, {
    global: 'httpclient.ssl.verify none\n httpclient.retries 0',
    rest: 'frontend secure\n bind 127.0.0.1:PORT_secure ssl crt DIR/site.pem\n http-request return status 201',
    files: { 'site.pem': pemOf(first) },
  });
  return { ...proxy, second };
}

test('the HTTP client verifies no server if it is told not to', async (t) => {
  const { ports, evaluate } = await startSecure(t);
  const url = `https://127.0.0.1:${ports.secure}/`;
  t.is(await evaluate(`return core.httpclient():get({ url = "${url}" }).status`), '201');
});

// HAProxy 3.4.0 refuses the field `crt`, which its manual has.
testOnPillion('a script replaces a certificate', async (t) => {
  const { ports, folder, expect, second } = await startSecure(t);
  await expect([
    [`CertCache.set({ filename = "${folder}/other.pem", crt = [[${pemOf(second)}]] })`, 'error'],
    [`CertCache.set({ filename = "${folder}/site.pem", crt = [[${pemOf(second)}]] })`, ''],
  ]);
  t.like(await handshake(ports.secure), { name: 'second' });
});

test('tune.lua.openlibs leaves out the libraries that it does not name', async (t) => {
  const script = 'assert(string and math and coroutine and not (os or io or debug or require))';
  const config = (first, second) =>
    `global\n ${first}\n ${second}\nfrontend in\n bind 127.0.0.1:1\n timeout client 1s`;
  const [some, load] = ['tune.lua.openlibs string,math', 'lua-load DIR/a.lua'];
  const files = { 'a.lua': script };
  t.like(await check(t, config(some, load), files), { valid: true });
  t.like(await check(t, config('tune.lua.openlibs all', load), files), { valid: false });
  t.like(await check(t, config(load, some), { 'a.lua': '' }), { valid: false });
  t.like(await check(t, config('tune.lua.openlibs none,os', ''), files), { valid: false });
});
