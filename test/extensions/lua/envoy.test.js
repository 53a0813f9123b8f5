// Envoy's Lua filter, pushed and in a bootstrap file.
import { once } from 'node:events';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { startUnderAgent } from '#support/envoy-plane.js';
import { ADS, cluster, httpFilter, listener, manager, tlsSocket, typed } from '#support/envoy.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { Authority, asOptions } from '#support/pki.js';

const onRequest = (code) => `function envoy_on_request(h) ${code} end\n`;
const onResponse = (code) => `function envoy_on_response(h) ${code} end\n`;
const saying = (value) => onRequest(`h:respond({ [":status"] = "200" }, ${value})`);
const lua = (fields) => httpFilter('lua', 'Lua', fields);
const TO_APP = { match: { prefix: '/' }, route: { cluster: 'app' } };

function perRoute(prefix, fields) {
  const typed_per_filter_config = { lua: typed('filters.http.lua.v3.LuaPerRoute', fields) };
  return { match: { prefix }, direct_response: { status: 204 }, typed_per_filter_config };
}

function serving(filters, routes) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes }];
  return listener('in', 0, manager({ filters, route_config: { virtual_hosts } }));
}

async function echo(request, response) {
  const { method, url, headers } = request;
  const body = await text(request).catch(() => '');
  if (url === '/large') response.end('x'.repeat(2 ** 20 + 1));
  else if (url !== '/never') response.end(JSON.stringify({ method, url, headers, body }));
}

async function start(t, source, { routes = [TO_APP], fields, after = [] } = {}) {
  const origin = await startOrigin(t, echo);
  const sidecar = await startUnderAgent(t, { allowLua: true });
  const clusters = [cluster('app', [origin.port]), cluster('dead', [await freePort()])];
  t.is(await sidecar.push('clusters', clusters), '');
  const filter = lua({ default_source_code: { inline_string: source }, ...fields });
  t.is(await sidecar.push('listeners', [serving([filter, ...after], routes)]), '');
  const port = await sidecar.serving('in');
  const ask = (path = '/', options = {}) => send(port, { path, ...options });
  const seen = async (...args) => JSON.parse((await ask(...args)).body);
  return { ...sidecar, ask, seen };
}

test('a script reads and edits both heads', async (t) => {
  const { ask } = await start(
    t,
    onRequest(`local all = h:headers()
      all:add("X-Read", all:get("X-A") .. " " .. all:getAtIndex("x-a", 1) .. " " .. all:getNumValues("x-a"))
      for name, value in pairs(all) do if name == ":path" then all:add("x-was", value) end end
      all:remove("x-a") all:replace(":path", "/b") all:replace(":authority", "there") all:add("x-n", 10 / 2)`) +
      onResponse('h:headers():replace(":status", "418")'),
  );
  const { status, body } = await ask('/a?q', { headers: { 'x-a': ['1', '2'] } });
  const { url, headers } = JSON.parse(body);
  t.deepEqual([status, url, headers['x-a']], [418, '/b', undefined]);
  t.like(headers, { host: 'there', 'x-read': '1,2 2 2', 'x-was': '/a?q', 'x-n': '5' });
});

test('respond ends the script, and its response passes envoy_on_response', async (t) => {
  const { ask } = await start(
    t,
    onRequest('h:respond({ [":status"] = "403", a = { "1", "2" } }, "no") went_on = true') +
      onResponse('h:headers():add("a", tostring(went_on))'),
  );
  t.like(await ask(), { status: 403, body: 'no', headers: { a: '1, 2, nil' } });
});

test('after an error the request goes on', async (t) => {
  const { seen } = await start(t, onRequest('h:headers():add("a", "1") error("stop")'));
  t.is((await seen()).headers.a, '1');
});

test('a missing method is named to a script that catches its error', async (t) => {
  const code = onRequest('h:headers():add("why", select(2, pcall(h.bodyChunks, h)))');
  const { seen } = await start(t, code);
  t.regex((await seen()).headers.why, /bodyChunks: .* is not supported/);
});

test('a request does not pass a script that has stopped at a missing method or library', async (t) => {
  for (const call of [
    'h:metadata()',
    'h:streamInfo():routeName()',
    'os.execute("true")',
    'os.getenv("A")',
    'io.open("a")',
    'require("ffi").cdef("")',
  ]) {
    const { ask } = await start(t, onRequest(`${call} h:respond({ [":status"] = "403" })`));
    t.is((await ask()).status, 500);
  }
});

test('a value that would split a header gives 503', async (t) => {
  const { ask } = await start(t, onRequest('h:headers():add("a", "1\\r\\nb: 2")'));
  t.is((await ask()).status, 503);
});

test('a handle is of no use to a later request', async (t) => {
  const code = onRequest(
    'first = first or h h:headers():add("ok", tostring((pcall(first.headers, first))))',
  );
  const { seen } = await start(t, code);
  t.deepEqual([(await seen()).headers.ok, (await seen()).headers.ok], ['true', 'false']);
});

test('bodies are gathered and replaced, up to a limit', async (t) => {
  const { ask } = await start(
    t,
    onRequest('local b = h:body() if b then b:setBytes(b:getBytes(1, b:length() - 1)) end') +
      onResponse('local b = h:body() b:setBytes("[" .. b:getBytes(0, b:length()) .. "]")'),
  );
  const long = 'y'.repeat(300_000);
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
    const { body } = await ask('/', { method: 'POST', headers, body: `x${long}` });
    t.true(JSON.parse(body)[0].body === long);
  }
  const headers = { 'content-length': 2 ** 20 + 1 };
  t.is((await ask('/', { method: 'POST', headers })).status, 413);
  t.is((await ask('/large')).status, 500);
});

test('httpCall gives the reply, or a status for its failure', async (t) => {
  const { ask, seen } = await start(
    t,
    onRequest(`local all = h:headers()
      local head = { [":method"] = "POST", [":path"] = all:get(":path"), [":authority"] = "side" }
      local got, body = h:httpCall(all:get("to") or "app", head, "hi", tonumber(all:get("ms") or 0))
      h:respond({ [":status"] = got[":status"] }, body)`),
  );
  t.like(await seen('/c'), { method: 'POST', url: '/c', body: 'hi', headers: { host: 'side' } });
  t.is((await ask('/', { headers: { to: 'dead' } })).status, 503);
  t.is((await ask('/never', { headers: { ms: 1 } })).status, 504);
});

test('dynamic metadata lasts from the request to the response', async (t) => {
  const { ask } = await start(
    t,
    onRequest(`local info = h:streamInfo()
      info:dynamicMetadata():set("mine", "k", { list = { info:protocol(), info:downstreamRemoteAddress() } })`) +
      onResponse(
        'h:headers():add("a", table.concat(h:streamInfo():dynamicMetadata():get("mine").k.list, " "))',
      ),
  );
  t.regex((await ask()).headers.a, /^HTTP\/1\.1 127\.0\.0\.1:\d+$/);
});

test("a script reads the client's certificate", async (t) => {
  const authority = await Authority.create('mesh');
  const own = asOptions(await authority.issue({ names: ['localhost'] }));
  const client = asOptions(await authority.issue({ names: ['spiffe://mesh/web'] }));
  const inline = (pem) => ({ inline_string: String(pem) });
  const code = `local ssl = h:connection():ssl()
    h:respond({ [":status"] = "200" }, table.concat({ ssl:uriSanPeerCertificate()[1], ssl:tlsVersion(),
      tostring(ssl:peerCertificateValidated()), #ssl:sha256PeerCertificateDigest() }, " "))`;
  const secure = serving(
    [lua({ inline_code: onRequest(code) })],
    [{ match: { prefix: '/' }, direct_response: { status: 204 } }],
  );
  secure.filter_chains[0].transport_socket = tlsSocket('Downstream', {
    require_client_certificate: true,
    common_tls_context: {
      tls_certificates: [{ certificate_chain: inline(own.cert), private_key: inline(own.key) }],
      validation_context: { trusted_ca: inline(authority.pem) },
    },
  });
  const { serving: portOf } = await startUnderAgent(t, { listeners: [secure] });
  const options = { host: '127.0.0.1', servername: 'localhost', ca: authority.pem, agent: false };
  const request = https.get({ ...options, ...client, port: await portOf('in') });
  const [response] = await once(request, 'response');
  t.is(await text(response), 'spiffe://mesh/web TLSv1.3 true 64');
});

test('a route names a script, brings its own, or has none', async (t) => {
  const routes = [
    perRoute('/named', { name: 'other' }),
    perRoute('/own', { source_code: { inline_string: saying('"own"') } }),
    perRoute('/off', { disabled: true }),
    TO_APP,
  ];
  const fields = { source_codes: { other: { inline_string: saying('"named"') } } };
  const { ask } = await start(t, saying('"usual"'), { routes, fields });
  const bodies = [];
  for (const path of ['/', '/named', '/own', '/off']) bodies.push((await ask(path)).body);
  t.deepEqual(bodies, ['usual', 'named', 'own', '']);
});

test('an edited request is routed again, and each filter runs once', async (t) => {
  const source = onRequest('h:headers():replace(":path", "/app") h:headers():add("a", "first")');
  const second = {
    ...lua({ inline_code: onRequest('h:headers():add("a", "second")') }),
    name: 'b',
  };
  const routes = [{ match: { prefix: '/dead' }, route: { cluster: 'dead' } }, TO_APP];
  const { seen, engine } = await start(t, source, { routes, after: [second] });
  t.like(await seen('/dead'), { url: '/app', headers: { a: 'first, second' } });
  t.is(engine.shared.clusters.get('dead').liveCounters.activeStreams, 0);
  const kept = await start(t, source, { routes, fields: { clear_route_cache: false } });
  t.is((await kept.ask('/dead')).status, 503);
});

test('a script names the cluster of a route that takes it from a header', async (t) => {
  const routes = [{ match: { prefix: '/' }, route: { cluster_header: 'to' } }];
  const source = onRequest('h:headers():replace("to", h:headers():get(":path"):sub(2))');
  const { ask } = await start(t, source, { routes });
  t.is((await ask('/app')).status, 200);
  t.is((await ask('/app', { headers: { to: 'dead' } })).status, 200);
  t.is((await ask('/unknown')).status, 503);
});

test('a script that does not compile is refused, and the old one serves on', async (t) => {
  const { push, ask } = await start(t, saying('"old"'));
  t.regex(
    await push('listeners', [serving([lua({ inline_code: 'x = = 1' })], [TO_APP])]),
    /lua:1: /,
  );
  t.is((await ask()).body, 'old');
});

test("only the bootstrap's own scripts run without the flag", async (t) => {
  const filters = [lua({ inline_code: saying('"mine"') })];
  const routes = [{ match: { prefix: '/' }, direct_response: { status: 204 } }];
  const rds = { route_config_name: 'late', config_source: ADS };
  const listeners = [
    { ...serving(filters, routes), name: 'fixed' },
    listener('mixed', 0, manager({ filters: [lua({})], rds })),
  ];
  const { push, serving: portOf } = await startUnderAgent(t, { listeners });
  t.is((await send(await portOf('fixed'))).body, 'mine');
  t.regex(await push('listeners', [serving(filters, routes)]), /--allow-lua.*PILLION_ALLOW_LUA/);
  const own = perRoute('/', { source_code: { inline_string: saying('"theirs"') } });
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes: [own] }];
  t.regex(await push('routes', [{ name: 'late', virtual_hosts }]), /--allow-lua/);
});

test('a listener whose script may not run is refused at once, though it waits for its routes', async (t) => {
  const filters = [lua({ default_source_code: { inline_string: saying('"theirs"') } })];
  const rds = { route_config_name: 'late', config_source: ADS };
  const { push } = await startUnderAgent(t);
  t.regex(await push('listeners', [listener('in', 0, manager({ filters, rds }))]), /--allow-lua/);
});
