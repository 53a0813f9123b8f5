// Clusters that a Lua script chooses, the fields of add_user_agent, filters that answer by themselves, and
// the limit on active faults.
import { once } from 'node:events';
import net from 'node:net';
import { httpFilter, manager, typed } from '#support/envoy.js';

const bootstrap = { node: { id: 'one', cluster: 'shop' } };

function listenerOf(route, routeFields, fields) {
  const virtual_hosts = [
    { name: 'all', domains: ['*'], routes: [{ match: { prefix: '/' }, route }] },
  ];
  const filter = manager({ route_config: { virtual_hosts, ...routeFields }, ...fields });
  return { filter_chains: [{ filters: [filter] }] };
}

function ofScript(random, world) {
  const [a, b] = [world.name('a'), world.name('b')];
  const body = random.pick([
    'return handle:headers():get("X-To")',
    `return handle:headers():get(":path") == "/a" and "${a}" or "nowhere"`,
    'error("no")',
    'return 7',
    'return {}',
    `handle:headers():add("x-a", "b") return "${a}"`,
  ]);
  const typed_config = typed('router.cluster_specifiers.lua.v3.LuaConfig', {
    source_code: { inline_string: `function envoy_on_route(handle) ${body} end` },
    default_cluster: random.maybe(b, 0.8),
  });
  const plugin = { extension: { name: 'lua', typed_config }, is_optional: random.chance() };
  const more = random.fields({
    cluster_not_found_response_code: 'NOT_FOUND',
    prefix_rewrite: '/x',
  });
  return {
    listener: random.chance()
      ? listenerOf({ inline_cluster_specifier_plugin: plugin, ...more })
      : listenerOf(
          { cluster_specifier_plugin: 'lua', ...more },
          { cluster_specifier_plugins: [plugin] },
        ),
    clusters: [world.cluster('a'), world.cluster('b')],
    requests: [{ path: '/a', headers: { 'x-to': a } }, { headers: { 'x-to': 'nowhere' } }, {}],
  };
}

function ofCaller(random, world) {
  const fields = {
    add_user_agent: random.chance(0.8),
    use_remote_address: random.chance(),
    skip_xff_append: true,
  };
  const headersOf = () =>
    random.fields({
      'user-agent': ['curl'],
      'x-envoy-downstream-service-cluster': 'other',
      'x-envoy-downstream-service-node': 'other',
    });
  return {
    listener: listenerOf({ cluster: world.name('a') }, {}, fields),
    clusters: [world.cluster('a')],
    requests: random.list(3, 3, () => ({ headers: headersOf() })),
  };
}

/** What comes back, until it is as long as what was sent or the proxy closes. */
async function converse(world, text) {
  const socket = net.connect({ host: world.host, port: world.port('in') });
  let heard = '';
  socket.on('data', (bytes) => {
    heard += bytes;
    if (text !== '' && heard.length >= text.length) socket.end();
  });
  socket.write(text);
  await once(socket, 'close');
  return { length: heard.length, start: heard.slice(0, 20) };
}

function ofService(random, world) {
  const text = random.pick(['a', 'café\r\n', 'abc'.repeat(300_000)]);
  const response = random.maybe({ inline_string: text.slice(0, 3000) }, 0.8);
  const isEcho = random.chance();
  const typed_config = isEcho
    ? typed('filters.network.echo.v3.Echo')
    : typed('filters.network.direct_response.v3.Config', { response });
  return {
    listener: { filter_chains: [{ filters: [{ name: 'service', typed_config }] }] },
    drive: () => converse(world, isEcho ? text : ''),
  };
}

/** Of one request more than may be delayed, one gets through. Another is then aborted only if there is room. */
function ofFaultLimit(random, world) {
  const percentage = { numerator: 100 };
  const most = random.int(0, 2);
  const fault = (path, fields) => {
    const headers = [{ name: ':path', string_match: { exact: path } }];
    return httpFilter('fault', 'HTTPFault', { headers, ...fields });
  };
  const filters = [
    fault('/held', { delay: { fixed_delay: '60s', percentage }, max_active_faults: most }),
    fault('/', {
      abort: { http_status: 418, percentage },
      max_active_faults: most + random.int(0, 1),
    }),
  ];
  return {
    listener: listenerOf(
      { cluster: world.name('a') },
      {},
      { filters, stat_prefix: world.name('in') },
    ),
    clusters: [world.cluster('a')],
    async drive(proxy) {
      const held = Array.from({ length: most + 1 }, () => proxy.send({ path: '/held' }));
      const passed = await Promise.race(held);
      return [passed.status, (await proxy.send({})).status];
    },
  };
}

export function make(random, world) {
  const makers = [ofScript, ofScript, ofCaller, ofService, ofFaultLimit];
  return { bootstrap, ...makers[random.int(0, makers.length - 1)](random, world) };
}
