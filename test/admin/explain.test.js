import http from 'node:http';
import test from 'ava';
import fc from 'fast-check';
import { explain } from '#sidecar/admin/explain/index.js';
import { startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion, startSidecar } from '#support/process.js';

const of = fc.constantFrom;
const path = of('/', '/a', '/a/b', '/b?x=1', '/a//c?x=2&y', '/private');
const term = fc.oneof(
  path.map((one) => `{ path_beg ${one.split('?')[0]} }`),
  of(
    '{ hdr(k) 1 }',
    '!{ hdr(k) -m found }',
    '{ url_param(x) 1 }',
    'METH_POST',
    '{ var(txn.v) -m found }',
    '{ src 10.0.0.0/8 }',
    '{ sc_http_req_cnt(0) gt 2 }',
    '{ var(proc.p) -m found }',
  ),
);
const condition = fc
  .tuple(of('if', 'unless'), term, of('', 'or'), term)
  .map((words) => words.join(' '));
const action = of(
  ...[
    'set-header k 1',
    'add-header k 2',
    'del-header k',
    'set-path /a%[path]',
    'set-query x=1',
    'set-method POST',
    'normalize-uri path-merge-slashes',
  ],
  ...[
    'set-var(txn.v) path',
    'set-var(proc.p) int(1)',
    'set-src ipv4(10.1.1.1)',
    'track-sc0 path table seen',
    'set-header n %[sc_http_req_cnt(0)]',
  ],
  ...[
    'allow',
    'deny',
    'deny deny_status 429',
    'redirect prefix /new',
    'return status 204',
    'reject',
  ],
);
const rules = fc.array(
  fc.tuple(action, fc.option(condition, { nil: '' })).map((parts) => parts.join(' ')),
  { maxLength: 4 },
);
const route = fc
  .tuple(
    fc.record(
      {
        pathPrefix: of('/a', '/b'),
        methods: of(['GET'], ['POST']),
        headers: of([{ name: 'k', exact: '1' }]),
        condition,
      },
      { requiredKeys: [] },
    ),
    of(
      { cluster: 'one' },
      { cluster: 'two' },
      { cluster: 'empty' },
      { clusters: [{ name: 'one', weight: 2 }, { name: 'two' }] },
    ),
  )
  .map(([match, target]) => ({ match, ...target }));
const mesh = fc.record({
  httpRequest: rules,
  routes: fc.array(route, { maxLength: 3 }),
  defaultCluster: of('one', 'two', undefined),
  filters: of([], [], [{ rateLimit: { requests: 2, per: 60_000, key: 'path' } }]),
  forwardedFor: of({}, undefined),
  inner: rules,
});
const request = fc.record({
  path,
  method: of('GET', 'POST'),
  headers: of({}, { k: '1' }, { k: '3' }),
});

test('explain agrees with real traffic, and changes nothing that traffic could see', async (t) => {
  const addresses = {};
  for (const name of ['one/a', 'two/a', 'two/b']) {
    const echo = ({ method, url, rawHeaders }, response) =>
      response.end(JSON.stringify({ name, method, url, rawHeaders }));
    addresses[name] = (await startOrigin(t, echo)).address;
  }
  const outcomes = new Set();
  const property = fc.asyncProperty(
    mesh,
    fc.array(request, { minLength: 6, maxLength: 6 }),
    async ({ inner, ...listener }, requests) => {
      const { engine, portOf } = await startEngine(t, { clock: new ManualClock() });
      const put = (kind, spec) => ({
        kind,
        name: spec.name,
        spec: JSON.parse(JSON.stringify(spec)),
      });
      const all = [
        put('stickTable', { name: 'seen', store: ['http_req_cnt'] }),
        put('cluster', { name: 'one', httpRequest: inner }),
        put('cluster', { name: 'two', balance: 'hash', hash: { keys: ['url'] } }),
        put('cluster', { name: 'empty' }),
        ...Object.entries(addresses).map(([name, address]) => put('server', { name, address })),
        put('listener', { name: 'in', binds: [{ address: '127.0.0.1:0' }], ...listener }),
      ];
      t.deepEqual(await engine.apply({ source: 'file', put: all, complete: true }), []);
      const agent = new http.Agent({ keepAlive: true });
      for (const { path, method, headers: own } of requests) {
        const headers = { host: 'shop', ...own };
        const lines = Object.entries(headers).map((pair) => pair.join(': '));
        const question = { url: `http://127.0.0.1:${portOf('in')}${path}`, method, headers: lines };
        const said = await explain(engine, question);
        t.deepEqual(await explain(engine, question), said);
        const real = await send(portOf('in'), { agent, path, method, headers }).catch(() => null);
        outcomes.add(said.outcome);
        t.is(
          said.outcome,
          real === null ? 'closed' : real.status === 200 ? 'forwarded' : 'answered',
        );
        if (said.outcome === 'answered') t.is(said.status, real.status);
        if (said.outcome !== 'forwarded') continue;
        const seen = JSON.parse(real.body);
        const pairs = seen.rawHeaders.flatMap((name, at) =>
          at % 2 === 0 && name !== 'content-length' ? [[name, seen.rawHeaders[at + 1]]] : [],
        );
        t.deepEqual(
          [`${said.cluster}/${said.server}`, said.request],
          [seen.name, { method: seen.method, target: seen.url, headers: pairs }],
        );
      }
      agent.destroy();
      await engine.close();
    },
  );
  await fc.assert(property, { seed: 7, numRuns: 80 });
  t.is(outcomes.size, 3);
});

const MESH = `listeners:
  - name: in
    binds: [{ address: "127.0.0.1:0" }]
    tcp_request_connection: ["reject if { src 192.0.2.9 }"]
    http_request:
      - set-header x-client %[src]
      - tarpit if { path_beg /private }
    routes:
      - { name: v2, match: { path_prefix: /v2 }, cluster: app, mirrors: [{ cluster: app }] }
    default_cluster: app
clusters:
  - name: app
    servers: [{ name: a, address: "127.0.0.1:1" }, { name: b, address: "127.0.0.1:2", state: maint }]
`;

test('the command explains a file, step by step', async (t) => {
  const file = scratchFile(t, MESH);
  const { stdout } = await pillion(
    'explain',
    'http://shop/cart',
    '--config',
    file,
    '--source',
    '10.0.0.7',
    '-H',
    'cookie: s=1',
  );
  t.is(
    stdout.replaceAll(file, 'FILE'),
    `Listener in
  no    FILE:4  reject if { src 192.0.2.9 }
          { src 192.0.2.9 } is false for "10.0.0.7"
  yes   FILE:6  set-header x-client %[src]
          + x-client: 10.0.0.7
  no    FILE:7  tarpit if { path_beg /private }
          { path_beg /private } is false for "/cart"
  no    listeners[in].routes[0]  v2 to app
          it wants path_prefix /v2

It goes to app/a at 127.0.0.1:1.
  GET /cart
  host: shop
  cookie: (redacted)
  x-client: 10.0.0.7

Servers
  a  127.0.0.1:1  ready, weight 1
  b  127.0.0.1:2  maint, weight 1
`,
  );
  const ask = async (...args) => {
    const { stdout, stderr } = await pillion('explain', '--config', file, ...args);
    return stdout + stderr;
  };
  t.regex(await ask('shop/private'), /It gets 500 by listeners\[in]\.http_request\[1]/);
  t.regex(await ask('shop/v2'), /skip {2}filter mirror/);
  t.regex(
    await ask('shop', '--source', '192.0.2.9'),
    /closed by listeners\[in]\.tcp_request_connection\[0]/,
  );
  t.regex(await ask('shop', '-H', 'bad name: 1'), /would get 400/);
  t.regex(await ask('shop', '--listener', 'inn'), /did you mean "in"/);
});

test('the command asks a running sidecar, whose counters stay as they were', async (t) => {
  const sidecar = await startSidecar(t, ['--config', scratchFile(t, MESH)]);
  const [, admin] = await sidecar.printed(/admin: listening on (\S+)/);
  const { stdout } = await pillion('explain', 'http://shop/v2', '--admin', admin, '--json');
  t.like(JSON.parse(stdout), { outcome: 'forwarded', cluster: 'app', server: 'a' });
  t.notRegex(
    (await sidecar.admin('/metrics')).body,
    /^pillion_\w+_(streams|requests)_total\S* [1-9]/m,
  );
  t.regex((await pillion('explain', 'a b', '--admin', admin)).stderr, /is not a URL/);
});

test('chains are followed to the listener that would serve', async (t) => {
  const yaml = `listeners:
  - name: door
    binds: [{ address: "127.0.0.1:15001" }]
    chains: [{ listener: web, destination_ports: [80] }]
  - { name: web, binds: [{ address: internal }], default_cluster: app }
clusters:
  - { name: app, servers: [{ name: a, address: "127.0.0.1:81" }] }
`;
  const ask = async (url) =>
    (await pillion('explain', url, '--listener', 'door', '--config', scratchFile(t, yaml))).stdout;
  t.regex(await ask('http://127.0.0.9:80/'), /Listener web, by way of door[^]*goes to app\/a/);
  t.regex(await ask('http://127.0.0.9:81/'), /closed as no chain takes it/);
});
