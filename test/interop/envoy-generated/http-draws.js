// Draws and shapes that the families of routes and of the connection manager share.
import { manager } from '#support/envoy.js';

export const BOTH = [true, false];

/** A listener's fields. `host` and `config` add to its one virtual host and its route configuration. */
export function listenerOf(routes, { host, config, ...fields } = {}) {
  const virtual_hosts = [{ name: 'all', domains: ['*'], routes, ...host }];
  const filters = [manager({ route_config: { virtual_hosts, ...config }, ...fields })];
  return { filter_chains: [{ filters }] };
}

/** A route that takes every path to the cluster "app". */
export function toApp(world, action, more) {
  return { match: { prefix: '/' }, route: { cluster: world.name('app'), ...action }, ...more };
}

/** The cluster "app", whose server speaks HTTP/1.1 or HTTP/2. */
export function appCluster(random, world, answer) {
  const http2 = random.chance(0.25);
  world.origin('app', answer, { http2 });
  return world.cluster('app', http2 ? { http2_protocol_options: {} } : {});
}

/** Lines of some of these headers. `table` has the values of each name, and `repeatable` may come twice. */
export function headerLines(random, table, odds, repeatable = []) {
  return random
    .some(Object.keys(table), odds)
    .flatMap((name) =>
      random.list(1, repeatable.includes(name) ? 2 : 1, () => [name, random.pick(table[name])]),
    );
}

export function stringMatcher(random, texts, patterns) {
  const kind = random.pick(['exact', 'prefix', 'suffix', 'contains', 'safe_regex']);
  const text = random.pick(kind === 'exact' ? texts : texts.filter(Boolean));
  return {
    [kind]: kind === 'safe_regex' ? { regex: random.pick(patterns) } : text,
    ignore_case: kind === 'safe_regex' ? undefined : random.maybe(true, 0.3),
  };
}

/** A share that leaves nothing to chance. */
export function allOrNone(random) {
  const [denominator, whole] = random.pick([
    [undefined, 100],
    ['HUNDRED', 100],
    ['TEN_THOUSAND', 10_000],
    ['MILLION', 1_000_000],
  ]);
  const numerator = random.pick([0, whole, whole, whole + 1]);
  return { default_value: { numerator, denominator }, runtime_key: random.maybe('not.set') };
}

export function attemptsOf({ responses = [] }) {
  return responses.flatMap(({ attempts }) => attempts);
}

/** Envoy gives the address of its machine where a connection is on loopback. */
export function forgetLastHop({ headers }) {
  headers['x-forwarded-for'] &&= headers['x-forwarded-for'].replace(/[^,]+$/, '');
}

/** Of the requests that `isMalformed` and are refused, it leaves only the attempts. */
export function refusalsOf(requests, isMalformed) {
  const mask = ({ responses = [] }) => {
    for (const [at, { status, attempts }] of responses.entries())
      if (isMalformed(requests[at]) && [0, 400, 404, 431].includes(status))
        responses[at] = { attempts };
  };
  return { row: 'Malformed requests', mask };
}

/** Envoy closes an HTTP/1.0 connection after its own replies, and after any response without a length. */
export function keptConnections(requests) {
  const mask = ({ responses = [] }) => {
    for (const [at, { headers = {}, attempts }] of responses.entries()) {
      const needsNoLength = attempts.length === 0 || !Number(headers['content-length']);
      if (requests[at].version === '1.0' && needsNoLength) delete headers.connection;
    }
  };
  return { row: 'Own replies', mask };
}
