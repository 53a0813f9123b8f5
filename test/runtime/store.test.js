import test from 'ava';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { resources, startEngine } from '#support/engine.js';

const KEY = { kind: 'server', name: 'app/a' };
const server = (weight) =>
  resources({ servers: [{ name: 'app/a', address: '127.0.0.1:1', weight }] });
const listener = (fields) => ({ name: 'in', binds: [{ address: '127.0.0.1:0' }], ...fields });

async function startStore(t) {
  const { engine, push } = await startEngine(t);
  await push({ clusters: [{ name: 'app' }] });
  return {
    engine,
    push,
    weight: () => engine.clusters.live('app').servers.get('a')?.settings.weight,
  };
}

test('the control plane hides a file, and uncovers its newest version', async (t) => {
  const { engine, weight } = await startStore(t);
  await engine.apply({ source: 'file', put: server(1) });
  await engine.apply({ source: 'control', put: server(2) });
  await engine.apply({ source: 'file', put: server(3) });
  t.is(weight(), 2);
  await engine.apply({ source: 'control', remove: [KEY] });
  t.is(weight(), 3);
  await engine.apply({ source: 'file', put: [], complete: true });
  t.is(weight(), undefined);
});

test('a runtime change lasts until the control plane changes that resource', async (t) => {
  const { engine, push, weight } = await startStore(t);
  await engine.apply({ source: 'control', put: server(1) });
  await engine.apply({ source: 'runtime', put: server(9) });
  await push({ clusters: [{ name: 'app', retry: { retries: 1 } }] });
  await engine.apply({ source: 'control', put: server(1) });
  t.is(weight(), 9);
  await engine.apply({ source: 'runtime', remove: [KEY] });
  await engine.apply({ source: 'control', put: server(1) });
  t.is(weight(), undefined);
  await engine.apply({ source: 'control', put: server(2) });
  t.is(weight(), 2);
});

test('valid resources apply beside a bad one, which keeps its last copy', async (t) => {
  const { engine, weight } = await startStore(t);
  await engine.apply({ source: 'control', put: server(5) });
  const put = [...server(70_000), ...resources({ clusters: [{ name: 'app' }, { name: 'new' }] })];
  t.deepEqual(
    (await engine.apply({ source: 'control', put, complete: true })).map(describeRejection),
    ['servers[app/a].weight: must be a whole number from 0 to 65535, not 70000'],
  );
  t.is(weight(), 5);
  t.truthy(engine.clusters.live('new'));
});

test('the last good resources hold the listener that serves, not one that waits', async (t) => {
  const { engine, push } = await startStore(t);
  await engine.apply({ source: 'control', put: server(1) });
  await push({ listeners: [listener({ defaultCluster: 'app' })] });
  await push({ listeners: [listener({ defaultCluster: 'missing' })] });
  t.is([...engine.lastGood()].find(({ kind }) => kind === 'listener').spec.defaultCluster, 'app');
});

test('a large update lets other work run before it is over', async (t) => {
  const { engine, push } = await startStore(t);
  const servers = Array.from({ length: 20_000 }, (_, n) => ({
    name: `app/${n}`,
    address: '127.0.0.1:1',
  }));
  const size = () => engine.clusters.live('app').servers.size;
  const midway = new Promise((resolve) => setImmediate(() => resolve(size())));
  await push({ servers });
  t.true((await midway) < 20_000);
  t.is(size(), 20_000);
});

const FAULTS = [
  [{ servers: [{ name: 'lonely', address: ':80' }] }, /^servers\[lonely].name: must have the form/],
  [{ servers: [{ name: 'app/a', address: '10.0.0.1' }] }, /address: "10.0.0.1" is not an address/],
  [{ servers: [{ name: 'app/a', address: '10.0.0.256:80' }] }, /neither an IP address nor a host/],
  [{ servers: [{ name: 'apq/a', address: 'a:1' }] }, /no cluster "apq"; did you mean "app"\?/],
  [{ clusters: [{ name: 'a b' }] }, /name: "a b" has white space/],
  [{ clusters: [{ name: 'b', timeouts: { server: 2 ** 31 } }] }, /timeouts.server: must be from 0/],
  [{ listeners: [{ name: 'in' }] }, /binds: a listener needs at least one address/],
  [{ listeners: [listener({ defaultCluster: 'gone' })] }, /default_cluster: there is no cluster/],
  [{ listeners: [listener({ routes: [{}] })] }, /routes\[0]: give either "cluster" or "clusters"/],
  [
    { listeners: [listener({ routes: [{ match: { pathRegex: '(' }, cluster: 'app' }] })] },
    /routes\[0].match.path_regex: .*missing closing \)/,
  ],
  [
    { listeners: [listener({ mode: 'tcp', routes: [{ match: { path: '/' }, cluster: 'app' }] })] },
    /routes\[0].match: a TCP listener has no requests/,
  ],
  [
    { listeners: ['a', 'b'].map((name) => ({ name, binds: [{ address: ':80' }] })) },
    /listeners\[b].binds\[0].address: listener "a" has 0.0.0.0:80/,
  ],
];

test('a fault is reported with its resource, field and cause', (t) => {
  for (const [specs, expected] of FAULTS) {
    const all = [...resources({ clusters: [{ name: 'app' }] }), ...resources(specs)];
    t.regex(checkResources(all, true).map(describeRejection).join('\n'), expected);
  }
});

test('a whole configuration of which a part is refused removes nothing', async (t) => {
  const { engine, weight } = await startStore(t);
  await engine.apply({ source: 'control', put: server(5) });
  const put = resources({ listeners: [listener({ binds: [{ address: 'unix:/nonexistent/a' }] })] });
  t.is((await engine.apply({ source: 'control', put, complete: true })).length, 1);
  t.is(weight(), 5);
});
