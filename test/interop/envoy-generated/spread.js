// For the families on balancing: endpoints, a listener in front of them, and who answers many requests.
import { connect } from 'node:net';
import { manager, typed } from '#support/envoy.js';

export const lbMetadata = (values) => values && { filter_metadata: { 'envoy.lb': values } };

export function listenerOf(routes, filters) {
  const route_config = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
  return { filter_chains: [{ filters: [manager({ route_config, filters })] }] };
}

/** Every request goes to the cluster "app". */
export function listenerFor(world, action, filters) {
  return listenerOf(
    [{ match: { prefix: '/' }, route: { cluster: world.name('app'), ...action } }],
    filters,
  );
}

/** `answer` is as for `world.origin`. The attempts at it are not recorded. */
export function endpointAt(world, label, fields, answer) {
  world.origin(label, answer, { ignore: () => true });
  return { endpoint: { address: world.address(label) }, ...fields };
}

export function clusterOf(world, endpoints, fields, policy) {
  const name = world.name('app');
  return { name, load_assignment: { cluster_name: name, endpoints, policy }, ...fields };
}

/** A server's label, or the proxy's own status and words. */
export const answerOf = ({ status, body }) => (status === 200 ? body : `${status} ${body}`);

/** How often each answer comes to so many requests, which go one after another on one connection. */
export async function tally(world, count, path = '/') {
  const socket = connect(world.port('in'), world.host);
  const request = `GET ${path} HTTP/1.1\r\nhost: h\r\n\r\n`;
  const counts = {};
  let [text, left] = ['', count];
  socket.setTimeout(10_000, () => socket.destroy(new Error('no response has come')));
  socket.write(request);
  for await (const bytes of socket) {
    text += bytes;
    const [head, body] = text.split('\r\n\r\n');
    if (body?.length !== Number(/content-length: (\d+)/i.exec(head)?.[1])) continue;
    const answer = answerOf({ status: Number(head.slice(9, 12)), body });
    counts[answer] = (counts[answer] ?? 0) + 1;
    text = '';
    if (--left === 0) break;
    socket.write(request);
  }
  return counts;
}

/** By case, what the first proxy has counted. */
const firstCounts = new Map();

/**
 * Counts that come by chance never agree. So the second proxy reports those of the first wherever its own are
 * within four standard deviations of them, and its own otherwise.
 */
export function withinChance(world, proxy, counts) {
  const key = world.name('counts');
  if (proxy.name === 'envoy') firstCounts.set(key, counts);
  const first = firstCounts.get(key) ?? {};
  const total = Object.values(counts).reduce((sum, count) => sum + count);
  const isNear = (answer) => {
    const [a = 0, b = 0] = [first[answer], counts[answer]];
    const share = (a + b) / (2 * total);
    return Math.abs(a - b) <= 4 * Math.sqrt(2 * total * share * (1 - share));
  };
  return Object.keys({ ...first, ...counts }).every(isNear) ? first : counts;
}

/** A `load_balancing_policy`. */
export const policyOf = (name, type, fields) => ({
  policies: [
    {
      typed_extension_config: {
        name,
        typed_config: typed(`load_balancing_policies.${name}.v3.${type}`, fields),
      },
    },
  ],
});
