import test from 'ava';
import { startWithCli } from '#support/cli.js';
import { ManualClock } from '#support/manual-clock.js';

async function start(t, spec, options) {
  const clock = new ManualClock();
  const proxy = await startWithCli(t, { clock, ...options });
  await proxy.push({ stickTables: [{ name: 't', size: 10, store: ['gpc0'], ...spec }] });
  const keys = async (filter = '') =>
    [...(await proxy.ask(`show table t ${filter}`)).matchAll(/key=(.*) use=/g)]
      .map((m) => m[1])
      .sort();
  return { ...proxy, clock, keys, table: proxy.engine.shared.tables.get('t') };
}

test("entries are shown in HAProxy's format", async (t) => {
  const store = ['server_key', 'gpt(2)', 'gpc_rate(2,10s)', 'conn_rate(1s)'];
  const { ask, clock } = await start(t, { keyType: 'ipv4', expire: 10_000, store });
  await ask('set table t key 200.0.0.1 data.gpt[1] 7 data.conn_rate 9 data.server_key a');
  clock.advance(1500);
  const header = '# table: t, type: ip, size:10, used:1\n';
  t.is(await ask('show table'), `${header}\n`);
  t.is(
    await ask('show table t'),
    `${header}0x1: key=200.0.0.1 use=0 exp=8500 shard=0 conn_rate(1000)=4 server_key=a ` +
      'gpt0=0 gpt1=7 gpc0_rate(10000)=0 gpc1_rate(10000)=0\n\n',
  );
});

for (const [spec, given, shown] of [
  [{ keyType: 'ipv6' }, '10.0.0.1', '::ffff:10.0.0.1'],
  [{ keyType: 'integer' }, '-1', '4294967295'],
  [{ keyType: 'binary', keyLength: 3 }, '0aff', '0AFF00'],
  [{ keyType: 'string', keyLength: 3 }, 'abcdef', 'abc'],
]) {
  test(`a key of type ${spec.keyType} is set, found and cleared`, async (t) => {
    const { ask, keys } = await start(t, spec);
    await ask(`set table t key ${given}`);
    t.deepEqual(await keys(`key ${shown}`), [shown]);
    await ask(`clear table t key ${given}`);
    t.deepEqual(await keys(), []);
  });
}

test('a key cannot forge a line, and is reached by its reference', async (t) => {
  const { ask, keys, table } = await start(t);
  table.obtain('a b=\\\n\0\xe9');
  t.deepEqual(await keys(), [String.raw`a\ b\=\\\n\x00\xE9`]);
  t.regex(await ask('set table t ptr 0x1 data.gpc0 3; show table t ptr 0x1'), /gpc0=3/);
  t.regex(await ask('clear table t ptr 0x1; clear table t ptr 0x1'), /^\nNo entry/);
  t.is(table.count, 0);
});

test('filters all have to hold, and entries in use stay', async (t) => {
  const { ask, keys, table } = await start(t, { store: ['gpc0', 'server_key'] });
  for (const n of [1, 2, 3]) await ask(`set table t key ${n} data.gpc0 ${n} data.server_key s${n}`);
  const matches = { eq: '2', ne: '1,3', le: '1,2', lt: '1', ge: '2,3', gt: '3' };
  for (const [operator, expected] of Object.entries(matches))
    t.is(String(await keys(`data.gpc0 ${operator} 2`)), expected);
  t.deepEqual(await keys('data.gpc0 gt 1 data.server_key ne s3'), ['2']);
  table.hold(table.find('3'));
  t.regex(await ask('clear table t key 3'), /in use/);
  await ask('clear table t data.gpc0 ge 2');
  t.deepEqual(await keys(), ['1', '3']);
});

test('a mistaken command changes nothing', async (t) => {
  const { ask, keys } = await start(t, { keyType: 'ipv4', size: 1, noEviction: true });
  await ask('set table t key 10.0.0.1');
  for (const [command, reply] of [
    ['clear table u', /No such table/],
    ['clear table t gpc0', /^Required arguments/],
    ['clear table t data.gpc0 is 0', /operator among/],
    ['clear table t data.gpc0[1] eq 0', /Unknown data type/],
    ['clear table t key 10.0.0.1 now', /unexpected "now"/],
    ['set table t key nowhere', /Invalid key/],
    ['set table t data.gpc0 1', /^Required arguments/],
    ['set table t key 10.0.0.2', /^Unable to allocate/],
    ['set table t key 10.0.0.1 data.gpc0 5 data.gpc1 1', /not stored/],
    ['set table t key 10.0.0.1 data.gpc0 x', /valid integer/],
  ])
    t.regex(await ask(command), reply);
  t.deepEqual(await keys('data.gpc0 eq 0'), ['10.0.0.1']);
});

test('a user sees the tables, but not their keys', async (t) => {
  const { ask } = await start(t, {}, { level: 'user' });
  t.regex(await ask('show table'), /# table: t/);
  for (const command of ['show table t', 'set table t key a', 'clear table t'])
    t.regex(await ask(command), /Permission denied/);
});

test('a large table is shown and cleared over many turns', async (t) => {
  const { ask, keys, table } = await start(t, { keyType: 'integer', size: 20_000 });
  for (let key = 0; key < 20_000; key++) table.obtain(key);
  t.is(new Set(await keys()).size, 20_000);
  const cleared = ask('clear table t');
  const counts = new Set();
  while (table.count > 0) counts.add(await new Promise(setImmediate).then(() => table.count));
  t.true(counts.size > 5);
  t.is(await cleared, '\n');
});

test('a table of more than 100,000 entries is listed as it was filled', async (t) => {
  const { ask, table } = await start(t, { keyType: 'integer', size: 100_001 });
  for (let key = 0; key <= 100_000; key++) table.obtain(key);
  for (const key of [1, 2, 3, 4, 5]) await ask(`set table t key ${key} data.gpc0 1`);
  const listed = async () =>
    (await ask('show table t data.gpc0 eq 1')).match(/(?<=key=)\d/g).join('');
  t.is(await listed(), '12345');
  await ask('clear table t key 0');
  t.not(await listed(), '12345');
});
