import test from 'ava';
import fc from 'fast-check';
import { DATA } from '#sidecar/tables/data-types.js';
import { compileTable } from '#sidecar/tables/settings.js';
import { Table } from '#sidecar/tables/table.js';
import { ManualClock } from '#support/manual-clock.js';

function tableOf(spec) {
  const clock = new ManualClock();
  const table = new Table(compileTable({ name: 't', ...spec }), clock);
  const column = (name) => table.byType[DATA[name].id];
  return {
    table,
    clock,
    add(key, name, amount = 1, index = 0) {
      const row = table.obtain(key);
      column(name).add(row, index, amount, clock.now);
      table.touch(row);
    },
    read: (key, name, index) => table.find(key) && table.read(table.find(key), column(name), index),
    keys: () => [...table.rows()].map((row) => table.keyOf(row)).sort(),
    update: (changes) => table.configure(compileTable({ name: 't', ...spec, ...changes })),
  };
}

test('a table agrees with a map that drops its oldest key, and a cursor sees each change', (t) => {
  const steps = fc.array(fc.tuple(fc.constantFrom('add', 'add', 'remove', 'take'), fc.nat(12)), {
    maxLength: 120,
    size: 'max',
  });
  const property = fc.property(fc.constantFrom('integer', 'string'), steps, (keyType, all) => {
    const { table, add, read, keys } = tableOf({ keyType, size: 6, store: ['gpc0'] });
    const cursors = [table.changes.follow(() => {}), table.changes.follow(() => {})];
    const owed = [new Set(), new Set()];
    const model = new Map();
    const take = (which) => {
      const row = table.changes.take(cursors[which]);
      t.true(row === 0 ? owed[which].size === 0 : owed[which].delete(table.keyOf(row)));
      return row;
    };
    for (const [step, number] of all) {
      const key = keyType === 'integer' ? number : 'k'.repeat(number);
      const count = model.get(key) ?? 0;
      if (step === 'take') take(number % 2);
      else model.delete(key);
      if (step === 'remove' && count > 0) table.remove(table.find(key));
      if (step === 'add') {
        if (model.size === 6) model.delete(model.keys().next().value);
        model.set(key, count + 1);
        add(key, 'gpc0');
        for (const set of owed) set.add(key);
      }
      for (const set of owed) for (const one of set) if (!model.has(one)) set.delete(one);
    }
    while (take(0) + take(1) > 0);
    t.deepEqual(keys(), [...model.keys()].sort());
    for (const [key, count] of model) t.is(read(key, 'gpc0'), count);
  });
  fc.assert(property, { seed: 6 });
});

test('a flood of new keys evicts, but never an entry that is held', (t) => {
  const { table, add, read } = tableOf({ keyType: 'ipv4', size: 100, store: ['gpc0'] });
  add(-1, 'gpc0', 7);
  table.hold(table.find(-1));
  for (let key = 0; key < 10_000; key++) add(key, 'gpc0');
  t.like(table, { count: 100, end: 101, evictions: 9901 });
  t.is(read(-1, 'gpc0'), 7);
});

test('without eviction a full table refuses, until an entry expires', (t) => {
  const { table, clock } = tableOf({ size: 1, noEviction: true, expire: 5000 });
  t.deepEqual([table.obtain('a'), table.obtain('b'), table.refusals], [1, 0, 1]);
  clock.advance(6000);
  t.deepEqual([table.count, table.obtain('b')], [0, 1]);
});

test('a rate fades over the period after its own', (t) => {
  const { clock, add, read } = tableOf({ store: ['conn_rate(10s)'] });
  add('a', 'conn_rate', 100);
  const readings = [9000, 6000, 5000].map((step) => (clock.advance(step), read('a', 'conn_rate')));
  t.deepEqual(readings, [100, 50, 0]);
});

test('an update keeps entries and the columns in common, unless the kind of key changes', (t) => {
  const { table, clock, add, read, keys, update } = tableOf({ size: 3, store: ['gpc0', 'gpc(2)'] });
  for (const key of 'abc') add(key, 'gpc', 5, 1);
  update({ size: 1000, store: ['gpc(3)', 'gpc1'] });
  t.deepEqual([read('a', 'gpc', 1), read('a', 'gpc', 2), read('a', 'gpc1')], [5, 0, 0]);
  update({ size: 2 });
  clock.advance(1);
  t.deepEqual(keys(), ['b', 'c']);
  const held = table.find('b');
  table.hold(held);
  update({ keyType: 'ipv4' });
  table.release(held);
  add(1, 'gpc0');
  t.deepEqual(keys(), [1]);
});

test('shares add up, are overwritten by their member, and age out after its departure', (t) => {
  const { table, clock, add, read } = tableOf({
    merge: 'sum',
    expire: 10_000,
    store: ['gpc0', 'conn_cur'],
  });
  const { shares } = table;
  const publish = (member, value) => {
    const share = shares.obtain(table.obtain('k'), member, clock.now);
    for (const type of [DATA.gpc0, DATA.conn_cur])
      shares.columns[type.id].set(share, 0, value, clock.now);
  };
  const totals = () => [read('k', 'gpc0'), read('k', 'conn_cur')];
  const [a, b] = [shares.join('a', 0), shares.join('b', 0)];
  add('k', 'gpc0');
  publish(a, 10);
  publish(b, 100);
  publish(b, 200);
  t.deepEqual(totals(), [211, 210]);
  shares.leave(b, clock.now);
  t.deepEqual(totals(), [211, 10]);
  publish(shares.join('b', clock.now), 200);
  t.deepEqual(totals(), [211, 210]);
  shares.leave(b, clock.now);
  clock.advance(6000);
  add('k', 'gpc0');
  clock.advance(6000);
  t.deepEqual(totals(), [12, 10]);
});

test('a bad table is refused with its field', (t) => {
  for (const [spec, message] of [
    [{ store: ['conn_rat(1s)'] }, /did you mean "conn_rate"/],
    [{ store: ['gpc_rate(1s)'] }, /write gpc_rate\(length,period\)/],
    [{ store: ['gpc0', 'gpc0'] }, /given twice/],
    [{ size: 1e8, keyLength: 1024 }, /16 GiB/],
  ])
    t.throws(() => tableOf(spec), { message });
});
