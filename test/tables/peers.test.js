import test from 'ava';
import { testOnEachDriver } from '#support/engine.js';
import { connect, eventually, startMember } from '#support/peers.js';

const PLAIN = [{ store: ['gpc0', 'gpt0', 'conn_cur', 'server_key'] }];
const SUMMED = [{ merge: 'sum', store: ['gpc0', 'gpt0', 'conn_cur', 'http_req_rate(1m)'] }];

const start = (t, names, tables, options) =>
  Promise.all([...names].map((name) => startMember(t, name, tables, options)));

testOnEachDriver('a change reaches every member, but for conn_cur', async (t, io) => {
  const [a, b, c] = await start(t, 'abc', PLAIN, { io });
  await connect(a, b, c);
  a.set('k', 'conn_cur', 4);
  a.set('k', 'server_key', 'größe');
  a.set('k', 'gpc0', 2 ** 40);
  await eventually(() => b.get('k', 'gpc0') === 2 ** 40 && c.get('k', 'gpc0') === 2 ** 40);
  t.is(c.get('k', 'server_key'), 'größe');
  t.is(c.get('k', 'conn_cur'), 0);
});

testOnEachDriver('a joiner learns a large table, and other sessions go on', async (t, io) => {
  const [a, b, c] = await start(t, 'abc', PLAIN, { io });
  await connect(a, b);
  const { session } = a.group.peers.get('b');
  for (let i = 0; i < 20_000; i++) a.set(`k${i}`, 'server_key', `s${i % 300}`);
  await connect(a, b, c);
  await eventually(() => c.engine.shared.tables.get('t').count === 20_000);
  for (let i = 0; i < 20_000; i += 97) t.is(c.get(`k${i}`, 'server_key'), `s${i % 300}`);
  await a.meet(b);
  await eventually(() => c.group.peers.get('a').lastFailure?.reason.includes('504'));
  t.is(a.group.peers.get('b').session, session);
});

test('after a partition, both sides have the later of each two writes', async (t) => {
  const [a, b] = await start(t, 'ab', PLAIN);
  a.set('x', 'gpc0', 1);
  b.set('y', 'gpc0', 2);
  await connect(a, b);
  await Promise.all([a.meet(), b.meet()]);
  a.set('x', 'gpc0', 3);
  b.set('y', 'gpc0', 4);
  const { clock } = a.engine;
  const then = clock.tick();
  await eventually(() => clock.tick() > then + 5);
  b.set('x', 'gpc0', 5);
  a.set('y', 'gpc0', 6);
  await connect(a, b);
  for (const member of [a, b])
    t.deepEqual([member.get('x', 'gpc0'), member.get('y', 'gpc0')], [5, 6]);
});

test('writes that cross on the wire end up equal', async (t) => {
  const members = await start(t, 'abc', PLAIN);
  await connect(...members);
  members.forEach((member, index) => {
    for (let i = 0; i < 50; i++) member.set(`k${i}`, 'gpc0', index + 1);
  });
  const seen = (i) => new Set(members.map((member) => member.get(`k${i}`, 'gpc0')));
  for (let i = 0; i < 50; i++) await eventually(() => seen(i).size === 1);
  t.not(members[0].get('k0', 'gpc0'), undefined);
});

test('shares add up, and neither a resync nor a restart counts twice', async (t) => {
  const [a, b, c] = await start(t, 'abc', SUMMED);
  [a, b, c].forEach((member, index) => {
    for (const data of ['gpc0', 'conn_cur', 'http_req_rate']) member.set('k', data, 10 ** index);
  });
  await connect(a, b, c);
  await a.meet();
  await eventually(() => b.get('k', 'conn_cur') === 110);
  await connect(a, b, c);
  for (const member of [a, b, c])
    for (const data of ['gpc0', 'conn_cur', 'http_req_rate']) t.is(member.get('k', data), 111);

  await c.engine.close();
  const again = await startMember(t, 'c', SUMMED);
  await connect(a, b, again);
  await eventually(() => [a, b, again].every((member) => member.get('k', 'gpc0') === 11));
});

test("counting a key does not undo another member's tag", async (t) => {
  const [a, b] = await start(t, 'ab', SUMMED);
  await connect(a, b);
  a.set('k', 'gpt0', 9);
  b.set('k', 'gpc0', 1);
  await eventually(() => a.get('k', 'gpc0') === 1 && b.get('k', 'gpt0') === 9);
  t.is(a.get('k', 'gpt0'), 9);
});

test('a table that is pushed later catches up', async (t) => {
  const [a, b] = [await startMember(t, 'a', SUMMED), await startMember(t, 'b', [])];
  a.set('k', 'gpc0', 3);
  await connect(a, b);
  await b.push({ stickTables: [{ name: 't', peerGroup: 'g', ...SUMMED[0] }] });
  b.set('k', 'gpc0', 4);
  await eventually(() => a.get('k', 'gpc0') === 7 && b.get('k', 'gpc0') === 7);
  t.is(b.engine.shared.tables.get('t').count, 1);
});
