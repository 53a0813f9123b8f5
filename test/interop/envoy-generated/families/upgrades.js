// Which requests may turn into tunnels.
import { BOTH, listenerOf, toApp } from '../http-draws.js';

const TYPES = ['websocket', 'WebSocket', 'other'];

function upgrades(random) {
  const types = random.some([random.pick(TYPES.slice(0, 2)), 'other']);
  return types.map((upgrade_type) => ({ upgrade_type, ...random.fields({ enabled: BOTH }, 0.5) }));
}

function request(random) {
  const path = random.pick(['/app', '/app', '/app', '/direct', '/unrouted']);
  if (random.chance(0.1)) return { method: 'CONNECT', path: 'h:443', host: 'h:443' };
  const headers = {
    connection: random.pick(['upgrade', 'Upgrade', 'keep-alive, Upgrade', 'keep-alive']),
    upgrade: random.pick([...TYPES, 'websocket', 'unknown', 'h2c', 'websocket, other']),
  };
  return { path, headers };
}

function forgetConnectionField({ responses = [] }) {
  for (const { headers } of responses.flatMap(({ attempts }) => attempts))
    headers.connection &&= /upgrade/i.test(headers.connection);
}

export function make(random, world) {
  const routes = [
    toApp(world, { upgrade_configs: upgrades(random) }, { match: { prefix: '/app' } }),
    { match: { prefix: '/direct' }, direct_response: { status: 200 } },
  ];
  return {
    listener: listenerOf(routes, {
      upgrade_configs: upgrades(random),
      http2_protocol_options: random.fields({ allow_connect: true }),
    }),
    clusters: [world.cluster('app')],
    requests: random.list(6, 6, () => request(random)),
    stated: [{ row: 'Unusual requests', mask: forgetConnectionField }],
  };
}
