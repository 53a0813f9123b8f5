import net from 'node:net';
import test from 'ava';
import { explain } from '#sidecar/admin/explain/index.js';
import { startProxy } from '#support/engine.js';
import { send, startOrigin } from '#support/origin.js';

const allow = (...rules) => ({ action: 'allow', rules });
const deny = (...rules) => ({ action: 'deny', rules });
const ADMIN = { paths: [{ prefix: '/admin' }] };

async function guarded(t, access, listener = {}) {
  const origin = await startOrigin(t);
  const filters = [...(listener.filters ?? []), { access }];
  const proxy = await startProxy(t, [origin.address], { listener: { ...listener, filters } });
  const statusOf = async (path, more) => (await send(proxy.port, { path, ...more })).status;
  const { events } = proxy.engine.listeners.serving.get('in').listener.settings.filters.at(-1);
  return { ...proxy, statusOf, events };
}

test('a request must pass every policy, and a rule needs all that it names', async (t) => {
  const staff = { headers: [{ name: 'X-Role', values: [{ exact: 'staff' }] }] };
  const { statusOf, events } = await guarded(t, {
    policies: [
      deny({ ...ADMIN, none: [staff] }),
      allow({ methods: ['GET'] }, { methods: ['PUT'], pathTemplates: ['/users/{id}/files/**'] }),
    ],
  });
  t.is(await statusOf('/'), 200);
  t.is(await statusOf('/admin?x'), 403);
  t.is(await statusOf('/admin', { headers: { 'x-role': 'staff' } }), 200);
  t.is(await statusOf('/users/7/files/a/b?c', { method: 'PUT' }), 200);
  t.is(await statusOf('/users/7/8/files/a', { method: 'PUT' }), 403);
  t.is(await statusOf('/users/7/files/a', { method: 'DELETE' }), 403);
  t.is(events.denied, 3);
});

test('a policy that allows, and has no rule, denies everything', async (t) => {
  const { port } = await guarded(t, { policies: [{ action: 'allow' }], denialText: 'keep out' });
  t.like(await send(port), { status: 403, body: 'keep out' });
});

test('a host is denied in every spelling', async (t) => {
  const { statusOf } = await guarded(t, { policies: [deny({ hosts: [{ exact: 'Inner.test' }] })] });
  for (const host of ['inner.test', 'INNER.test:80', 'inner.test.', 'inner.test.:0080'])
    t.is(await statusOf('/', { headers: { host } }), 403, host);
  t.is(await statusOf('/', { headers: { host: 'outer.test' } }), 200);
});

test('an odd character neither evades a template that denies, nor passes one that allows', async (t) => {
  const rule = { pathTemplates: ['/a/*'] };
  for (const policy of [deny(rule), allow(rule), allow({ none: [rule] })]) {
    const { statusOf } = await guarded(t, { policies: [policy] });
    t.is(await statusOf('/a/b|c'), 403, JSON.stringify(policy));
  }
});

test('x-forwarded-for counts only for client_ranges, and only where it is believed', async (t) => {
  const forged = { headers: { 'x-forwarded-for': '10.1.2.3' } };
  const statusWith = async (field, filters) => {
    const policies = [allow({ [field]: ['10.0.0.0/8'] })];
    return (await guarded(t, { policies }, { filters })).statusOf('/', forged);
  };
  t.is(await statusWith('clientRanges', [{ forwarding: {} }]), 200);
  t.is(await statusWith('clientRanges', [{ forwarding: { edge: true } }]), 403);
  t.is(await statusWith('clientRanges', []), 403);
  t.is(await statusWith('sourceRanges', [{ forwarding: {} }]), 403);
});

test('a dry run and an audit are counted and logged, and deny nothing', async (t) => {
  const { statusOf, events, engine, messages } = await guarded(t, {
    policies: [
      { ...deny({ name: 'no-admin', ...ADMIN }), dryRun: true },
      { action: 'audit', rules: [ADMIN] },
    ],
  });
  engine.diagnostics.partLevels.set('rbac', 'debug');
  t.deepEqual([await statusOf('/admin'), await statusOf('/')], [200, 200]);
  t.deepEqual(events, {
    dry_run_deny_denied: 1,
    dry_run_deny_allowed: 1,
    audited: 1,
    not_audited: 1,
  });
  t.true(messages.includes('debug rbac: shadow denied, matched policy no-admin'));
});

test('explain names the rule that denies, or what each rule that allows lacked', async (t) => {
  const { engine } = await guarded(t, {
    policies: [
      deny({ origin: 'the rule on secrets', paths: [{ exact: '/secret' }] }),
      {
        name: 'shop',
        ...allow({ principals: [{ prefix: 'spiffe://' }] }, { name: 'reads', methods: ['GET'] }),
      },
    ],
  });
  const ask = (path, method) => explain(engine, { url: `http://shop${path}`, method });
  t.is((await ask('/secret')).summary, 'It gets 403 (denied by the rule on secrets).');
  t.is(
    (await ask('/', 'POST')).summary,
    'It gets 403 (denied as no rule allows it: policy shop, rule 0 wants a client certificate; ' +
      'policy shop, rule reads wants another method).',
  );
  const { steps } = await ask('/');
  t.deepEqual(steps[0].reasons, ['allowed by policy shop, rule reads']);
});

test('in a TCP session, a condition on requests keeps the client out', async (t) => {
  const isServed = async (policy) => {
    const { port } = await guarded(t, { policies: [policy] }, { mode: 'tcp' });
    return send(port).then(
      () => true,
      () => false,
    );
  };
  t.true(await isServed(allow({ sourceRanges: ['127.0.0.0/8'] })));
  t.false(await isServed(allow({ sourceRanges: ['::/0'] })));
  t.false(await isServed(allow({ methods: ['GET'] })));
  t.false(await isServed(allow({ none: [ADMIN] })));
  t.false(await isServed(deny(ADMIN)));
  t.true(await isServed(deny({ ...ADMIN, ports: [1] })));
});

test('a tighter policy on connections closes an idle HTTP connection', async (t) => {
  const accessFor = (range) => ({
    connections: true,
    policies: [allow({ sourceRanges: [range] })],
  });
  const { port, push } = await guarded(t, accessFor('127.0.0.0/8'));
  const socket = net.connect(port, '127.0.0.1').on('error', () => {});
  socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  const first = await new Promise((resolve) => socket.once('data', resolve));
  t.regex(String(first), /^HTTP\/1.1 200/);
  const closed = new Promise((resolve) => socket.on('close', resolve));
  const filters = [{ access: accessFor('10.0.0.0/8') }];
  await push({
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', filters },
    ],
  });
  await closed;
});

test('a bad policy is refused with its place', async (t) => {
  for (const [access, reason] of [
    [{}, /policies: needs at least one/],
    [{ policies: [{ rules: [{}] }] }, /policies\[0]\.action: is required/],
    [{ policies: [deny({ any: [{ sourceRanges: ['10.0.0/8'] }] })] }, /any\[0]\.source_ranges\[0]/],
    [{ policies: [deny({ methods: ['get'] })] }, /methods\[0]: is not an upper-case/],
    [{ policies: [deny({ ports: [70_000] })] }, /ports\[0]: can be at most/],
    [{ policies: [deny({ pathTemplates: ['/**/*'] })] }, /no wildcard after/],
    [{ policies: [deny({ headers: [{ name: 'a b' }] })] }, /headers\[0]\.name/],
    [{ policies: [deny({ claims: [{}] })] }, /claims\[0]\.name: is required/],
    [{ policies: [deny(ADMIN)], connections: true }, /paths: is about requests/],
  ])
    await t.throwsAsync(guarded(t, access), { message: reason });
});
