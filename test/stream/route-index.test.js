import test from 'ava';
import fc from 'fast-check';
import { compileListener } from '#sidecar/runtime/compile/listener.js';
import { Router } from '#sidecar/stream/routing/router.js';

const CLUSTERS = new Map(
  ['published', 'unpublished'].map((state) => [state, { settings: { state } }]),
);

function routerOf(routes, mode = 'http') {
  const spec = { name: 'in', binds: [{ address: '127.0.0.1:0' }], mode, routes };
  return compileListener({ kind: 'listener', name: 'in', spec }, []).settings.router;
}

function streamOf({ request = null, sni }, observer = null) {
  return {
    request,
    observer,
    route: null,
    session: { socket: { tls: { sni, alpn: '' } } },
    settings: { unroutedStatus: 404 },
    listener: {
      shared: { clusters: CLUSTERS, clusterFor: (_, name) => CLUSTERS.get(name) },
      diagnostics: console,
    },
  };
}

/** The route's place, and the cluster or the kind of failure. */
function choice(router, given) {
  const stream = streamOf(given);
  const result = router.choose(stream);
  return [router.routes.indexOf(stream.route), result.kind ?? result];
}

// So few letters make keys that are often equal to one another, or begin or end alike.
const word = (letters, minLength) =>
  fc.string({ unit: fc.constantFrom(...letters), minLength, maxLength: 3 });
const path = word('ab/', 0).map((text) => `/${text}`);
const authority = fc
  .tuple(fc.oneof(word('aA.b', 1), fc.constant('[::1]')), fc.constantFrom('', '', ':8', ':80'))
  .map((parts) => parts.join(''));
const host = fc.oneof(
  { arbitrary: authority, weight: 6 },
  { arbitrary: authority.map((text) => `*${text}`), weight: 3 },
  { arbitrary: authority.map((text) => `${text}*`), weight: 3 },
  { arbitrary: fc.constantFrom('*', '*:80'), weight: 1 },
);
const hosts = fc.option(fc.array(host, { minLength: 1, maxLength: 3 }), { nil: undefined });
const cluster = fc.constantFrom('published', 'published', 'unpublished', 'absent');
const httpMatch = fc
  .tuple(
    fc.record({
      hosts,
      strictPort: fc.boolean(),
      literalHosts: fc.boolean(),
      methods: fc.subarray(['GET', 'POST']),
    }),
    fc.oneof(
      { arbitrary: fc.record({ path }), weight: 5 },
      { arbitrary: fc.record({ pathPrefix: path }), weight: 5 },
      { arbitrary: fc.constantFrom({}, { pathRegex: '/a.b' }), weight: 1 },
    ),
  )
  .map(([some, more]) => ({ ...some, ...more }));
const request = fc.record({
  authority: fc.oneof({ arbitrary: authority, weight: 20 }, fc.constant('')),
  path: fc.oneof({ arbitrary: path, weight: 20 }, fc.constant('')),
  method: fc.constantFrom('GET', 'POST', 'PUT'),
});

const agreesWithLinearSearch = test.macro((t, mode, match, given) => {
  const routes = fc.array(fc.record({ match, cluster }), { maxLength: 80, size: 'max' });
  const places = new Set();
  const property = fc.property(routes, fc.array(given, { minLength: 40 }), (specs, streams) => {
    const indexed = routerOf(specs, mode);
    const linear = new Router(indexed.routes, undefined, null);
    return streams.every((one) => {
      const [expected, actual] = [choice(linear, one), choice(indexed, one)];
      places.add(expected[0]);
      return expected.every((part, at) => part === actual[at]);
    });
  });
  fc.assert(property, { seed: 9, numRuns: 300 });
  t.true(places.has(-1) && places.size > 20, 'the cases reach late routes, and none');
});

test(
  'finds the route that trying each in turn would',
  agreesWithLinearSearch,
  'http',
  httpMatch,
  fc.record({ request: fc.option(request, { freq: 30 }) }),
);
test(
  'finds the same route by TLS server name',
  agreesWithLinearSearch,
  'tcp',
  fc.record({ hosts: fc.array(host, { minLength: 1, maxLength: 2 }) }),
  fc.record({ sni: fc.option(authority) }),
);

const LAST = { request: { authority: 'h9.test:80', path: '/99/x', method: 'GET' } };
const MANY = Array.from({ length: 100 }, (_, at) => ({
  match: { hosts: [`h${at % 10}.test`], pathPrefix: `/${at}/` },
  cluster: 'published',
}));

test('tries only the routes that could match', (t) => {
  const router = routerOf(MANY);
  const tried = [];
  router.routes.forEach((route, at) => {
    const mismatch = route.mismatch.bind(route);
    route.mismatch = (stream) => (tried.push(at), mismatch(stream));
  });
  router.choose(streamOf(LAST));
  t.deepEqual(tried, [99]);
});

test('tells explain why each earlier route did not match', (t) => {
  const reasons = [];
  routerOf(MANY).choose(streamOf(LAST, { onRoute: (_, reason) => reasons.push(reason) }));
  t.deepEqual(reasons, [...MANY.slice(0, 99).map((_, at) => `path_prefix /${at}/`), null]);
});
