// Filters whose settings come by extension config discovery.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { SILENCE_LIMIT } from '#sidecar/discovery/control-view.js';
import { startUnderAgent, typedStruct } from '#support/envoy-plane.js';
import { ADS, cluster, listener, manager, typed } from '#support/envoy.js';
import { scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { until } from '#support/wire.js';

const FAULT = 'filters.http.fault.v3.HTTPFault';
const ROUTES = [{ match: { prefix: '/' }, route: { cluster: 'app' } }];
const fault = (status) =>
  typed(FAULT, { abort: { http_status: status, percentage: { numerator: 100 } } });

function discovered(example, more) {
  const discovery = { config_source: ADS, type_urls: [example['@type']], ...more };
  return { name: 'late', config_discovery: discovery };
}

function serving(filters, routes = ROUTES, fields = {}) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes }];
  return manager({ filters, route_config: { virtual_hosts }, ...fields });
}

/** `status()` is that of a request, or 'closed'. */
async function startWith(t, pushed) {
  const clock = new ManualClock();
  const origin = await startOrigin(t);
  const sidecar = await startUnderAgent(t, { clock });
  t.is(await sidecar.push('clusters', [cluster('app', [origin.port])]), '');
  t.is(await sidecar.push('listeners', [pushed]), '');
  return {
    ...sidecar,
    give: (config) => sidecar.push('extensions', [{ name: 'late', typed_config: config }]),
    waitOut: () => clock.advance(SILENCE_LIMIT),
    status: async () =>
      send(await sidecar.serving('in'), { agent: false }).then(
        ({ status }) => status,
        () => 'closed',
      ),
  };
}

const withHttp = (filter, routes) => listener('in', 0, serving([filter], routes));

test("a listener waits for its filter's settings, and follows them", async (t) => {
  const { give, status, source, engine } = await startWith(t, withHttp(discovered(fault())));
  t.false(engine.listeners.serving.has('in'));
  t.is(source.waitingFor, 'listener[in] waits for extension[late]');
  t.is(await give(fault(418)), '');
  t.is(await status(), 418);
  t.is(source.servingFrom, 'control');
  const abort = { httpStatus: 410, percentage: { numerator: 100 } };
  t.is(await give(typedStruct(`envoy.extensions.${FAULT}`, { abort })), '');
  t.is(await status(), 410);
});

test('bad settings are refused in their own name, and the last good ones stay', async (t) => {
  const { give, status } = await startWith(t, withHttp(discovered(fault())));
  t.is(await give(fault(418)), '');
  t.regex(
    await give(typed('filters.http.cors.v3.Cors')),
    /^extension\[late\].typed_config: .*Cors is not among the filter's type_urls/,
  );
  t.regex(
    await give(typed(FAULT, { upstream_cluster: 'app' })),
    /^extension\[late\].typed_config.upstream_cluster: is not supported/,
  );
  t.is(await status(), 418);
});

test('without its settings an HTTP filter answers 500, whatever a route says', async (t) => {
  const off = { '@type': 'type.googleapis.com/envoy.config.route.v3.FilterConfig', disabled: true };
  const routes = [{ ...ROUTES[0], typed_per_filter_config: { late: off } }];
  const { give, status, source, waitOut } = await startWith(
    t,
    withHttp(discovered(fault()), routes),
  );
  waitOut();
  t.is(await status(), 500);
  t.is(source.servingFrom, 'nothing');
  t.is(source.waitingFor, 'listener[in] waits for extension[late]');
  t.is(await give(fault(418)), '');
  t.is(await status(), 200);
  t.is(source.servingFrom, 'control');
});

test('settings that are withdrawn fail closed at once', async (t) => {
  const { give, push, status } = await startWith(t, withHttp(discovered(fault())));
  t.is(await give(typed(FAULT)), '');
  t.is(await status(), 200);
  t.is(await push('extensions', [], ['late']), '');
  t.is(await status(), 500);
});

test('default settings apply after the wait', async (t) => {
  const filter = discovered(fault(), { default_config: fault(409) });
  const { engine, give, status, source, waitOut } = await startWith(t, withHttp(filter));
  t.false(engine.listeners.serving.has('in'));
  waitOut();
  t.is(await status(), 409);
  await until(() => source.servingFrom === 'control');
  t.is(await give(fault(418)), '');
  t.is(await status(), 418);
});

test('default settings can apply with no wait', async (t) => {
  const more = { default_config: fault(409), apply_default_config_without_warming: true };
  const { give, push, status } = await startWith(t, withHttp(discovered(fault(), more)));
  t.is(await status(), 409);
  t.is(await give(fault(418)), '');
  t.is(await status(), 418);
  t.is(await push('extensions', [], ['late']), '');
  t.is(await status(), 409);
});

const ALLOW_ALL = typed('filters.network.rbac.v3.RBAC', { stat_prefix: 'all' });
const INSPECTOR = typed('filters.listener.http_inspector.v3.HttpInspector');
const MANAGER = serving([]).typed_config;
const chainOf = (...filters) => ({ filter_chains: [{ filters }] });

for (const [place, config, fields] of [
  ['a network filter', ALLOW_ALL, chainOf(discovered(ALLOW_ALL), serving([]))],
  ['the last network filter', MANAGER, chainOf(discovered(MANAGER))],
  ['a listener filter', INSPECTOR, { listener_filters: [discovered(INSPECTOR)] }],
]) {
  test(`without its settings ${place} closes connections`, async (t) => {
    const pushed = { ...listener('in', 0, serving([])), ...fields };
    const { give, status, waitOut } = await startWith(t, pushed);
    waitOut();
    t.is(await status(), 'closed');
    t.is(await give(config), '');
    t.is(await status(), 200);
  });
}

test("a bootstrap's listener with a pushed filter serves, and writes no log outside the allowed folders", async (t) => {
  const path = join(scratchFolder(t), 'access.log');
  const typed_config = typed('access_loggers.file.v3.FileAccessLog', { path });
  const own = serving([discovered(fault())], [], { access_log: [{ name: 'file', typed_config }] });
  const sidecar = await startUnderAgent(t, { listeners: [listener('in', 0, own)] });
  t.is(await sidecar.push('extensions', [{ name: 'late', typed_config: fault(418) }]), '');
  t.is((await send(await sidecar.serving('in'))).status, 418);
  t.regex(sidecar.messages.join('\n'), /access\.log go to stdout/);
  t.false(existsSync(path));
});
