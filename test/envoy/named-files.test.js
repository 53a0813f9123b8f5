// Which of Envoy's resources may name a file, and where a fault in one is reported.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { http } from '#support/envoy-cases/rig.js';
import { startUnderAgent } from '#support/envoy-plane.js';
import { answering, fileOf, startBootstrap } from '#support/envoy-sources.js';
import { ADS, at, cluster, httpFilter, listener, manager, typed } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const USERS = 'ann:{SHA}GpHWL3ymc5liWkNopqtdSjuqYHM=';

const routesWith = (fields) => ({ name: 'routes', ...answering('ok'), ...fields });

function sending(filename) {
  const direct_response = { status: 200, body: { filename } };
  const routes = [{ match: { prefix: '/' }, direct_response }];
  return routesWith({ virtual_hosts: [{ name: 'all', domains: ['*'], routes }] });
}

function takingRoutes(config_source, filters) {
  const rds = { route_config_name: 'routes', config_source };
  return listener('in', 0, manager({ filters, rds }));
}

test('the bootstrap, and a file that it names, can have a body in a file', async (t) => {
  const routes = sending(scratchFile(t, 'from a file', 'body.txt'));
  const path = scratchFile(t, JSON.stringify(fileOf('routes', routes)), 'routes.json');
  const listeners = [
    takingRoutes({ path_config_source: { path } }),
    listener('own', 0, manager({ route_config: routes })),
  ];
  const { engine, portOf } = await startBootstrap(t, { static_resources: { listeners } });
  await until(() => engine.listeners.serving.has('in'));
  for (const name of ['in', 'own']) t.is((await send(portOf(name))).body, 'from a file');
});

test("pushed routes can name no file, even in the bootstrap's listener", async (t) => {
  const filename = scratchFile(t, USERS, 'users');
  const byRoute = typed('filters.http.basic_auth.v3.BasicAuthPerRoute', { users: { filename } });
  const basic = httpFilter('basic_auth', 'BasicAuth', { users: { inline_string: USERS } });
  const { push, serving } = await startUnderAgent(t, {
    listeners: [takingRoutes(ADS, [{ ...basic, disabled: true }])],
  });
  t.is(await push('routes', [routesWith()]), '');
  const port = await serving('in');
  t.regex(await push('routes', [sending(filename)]), /body\.filename: can be given only by/);
  const guarded = routesWith({ typed_per_filter_config: { basic_auth: byRoute } });
  t.regex(await push('routes', [guarded]), /only the sidecar's own files/);
  t.like(await send(port), { status: 200, body: 'ok' });
});

test('a script in routes from REST is refused, however its JSON is spelled', async (t) => {
  const source_code = { inline_string: 'function envoy_on_request() end' };
  const lua = typed('filters.http.lua.v3.LuaPerRoute', { source_code });
  const response = fileOf('routes', routesWith({ typed_per_filter_config: { lua } }));
  const text = JSON.stringify(response).replace('LuaPerRoute', 'Lua\\u0050erRoute');
  const { port } = await startOrigin(t, (_, answer) => answer.end(text));
  const api_config_source = { api_type: 'REST', cluster_names: ['xds'], refresh_delay: '60s' };
  const listeners = [takingRoutes({ api_config_source }, [httpFilter('lua', 'Lua')])];
  const { messages } = await startBootstrap(t, {
    static_resources: { listeners, clusters: [cluster('xds', [port])] },
  });
  const outcome = () => messages.find((line) => /rejected|is listening/.test(line));
  await until(outcome);
  t.regex(outcome(), /--allow-lua/);
});

test('a body that is missing and a script that is wrong are reported at their lines', async (t) => {
  const default_source_code = { inline_string: 'function wrong( end' };
  const filters = [httpFilter('lua', 'Lua', { default_source_code })];
  const listeners = [
    listener('body', 0, manager({ route_config: sending('/missing/body.txt') })),
    { name: 'script', address: at(0), ...http({ filters }) },
  ];
  const static_resources = { listeners, clusters: [cluster('app', [1])] };
  const text = JSON.stringify({ static_resources }, null, 1);
  const lineOf = (part) => text.slice(0, text.indexOf(part)).split('\n').length;
  const { problems } = await loadChecked([scratchFile(t, text, 'envoy.json')], 'whole');
  t.regex(problems[0], new RegExp(`:${lineOf('/missing')}:.*body\\.filename: .*ENOENT`));
  t.regex(problems[1], new RegExp(`:${lineOf('function wrong')}:.*near 'end'`));
});

test("a local reply's body that is not UTF-8 is refused, and not spoiled", async (t) => {
  const filename = scratchFile(t, Buffer.from('café', 'latin1'), 'page.html');
  const mappers = [{ filter: { not_health_check_filter: {} }, body: { filename } }];
  const filter = manager({ route_config: answering('ok'), local_reply_config: { mappers } });
  const text = JSON.stringify({ static_resources: { listeners: [listener('in', 0, filter)] } });
  const { problems } = await loadChecked([scratchFile(t, text, 'envoy.json')], 'whole');
  t.regex(problems[0], /mappers\[0]\.body: is supported only as UTF-8/);
});
