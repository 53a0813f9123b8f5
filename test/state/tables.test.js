import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { entryLine } from '#sidecar/haproxy/cli/table-text.js';
import { TableKeeper } from '#sidecar/state/table-keeper.js';
import { DATA } from '#sidecar/tables/data-types.js';
import { clientOf } from '#support/cli.js';
import { startEngine } from '#support/engine.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { ManualClock } from '#support/manual-clock.js';
import { simpleYaml, startSidecar } from '#support/process.js';

const FIXTURE = new URL('table-format-1.jsonl', import.meta.url);
const STORE = ['gpc0', 'conn_cur', 'conn_rate(10s)', 'server_key', 'gpt(2)'];

const filesIn = (folder) =>
  readdirSync(join(folder, 'tables')).map((file) => join(folder, 'tables', file));

/** `away` is the time since the first run began. `early` runs before the file is read. */
async function start(t, folder, spec, { away = 0, early } = {}) {
  const clock = new ManualClock();
  clock.advance(away);
  const proxy = await startEngine(t, { clock });
  const { engine } = proxy;
  const keeper = new TableKeeper(engine, folder);
  if (early) engine.shared.tableWatchers.push((name, table) => table && early(table));
  await proxy.push({ stickTables: [{ name: '../t', expire: 60_000, store: STORE, ...spec }] });
  await keeper.settled();
  const table = engine.shared.tables.get('../t');
  const show = (key) => entryLine(table, table.find(key)).replace(/.* exp/, 'exp');
  const stop = () => keeper.closeAround(() => engine.close());
  return { ...proxy, clock, keeper, table, show, stop };
}

function write(table, key, values = {}) {
  const row = table.obtain(key);
  for (const [name, value] of Object.entries(values)) {
    const column = table.byType[DATA[name].id];
    const number = name === 'server_key' ? table.serverKeys.numberOf(value) : value;
    column.set(row, column.length - 1, number, table.clock.now);
  }
  table.touch(row);
}

async function savedFolder(t) {
  const folder = scratchFolder(t);
  const { table, stop } = await start(t, folder);
  write(table, 'k\n\xe9', { gpc0: 3, conn_cur: 2, conn_rate: 8, server_key: 'a', gpt: 7 });
  await stop();
  return folder;
}

test('entries last over a restart of the sidecar', async (t) => {
  const folder = scratchFolder(t);
  const socket = join(folder, 'cli');
  const tables = 'stick_tables: [{ name: t, key_type: ipv4, store: [gpc0] }]\n';
  const config = scratchFile(t, simpleYaml('127.0.0.1:1') + tables);
  const run = () =>
    startSidecar(t, ['--config', config, '--state-dir', folder, '--cli-socket', socket]);
  const { ask } = clientOf(socket);
  const first = await run();
  await ask('set table t key 200.1.2.3 data.gpc0 5');
  await first.stop();
  const second = await run();
  await second.ready();
  t.regex(await ask('show table t'), /key=200.1.2.3 .* gpc0=5/);
});

test('format 1 opens, aged by the time away and without its gauge', async (t) => {
  const folder = await savedFolder(t);
  copyFileSync(FIXTURE, filesIn(folder)[0]);
  const { show } = await start(t, folder, {}, { away: 15_000 });
  t.is(
    show('k\n\xe9'),
    'exp=45000 shard=0 gpc0=3 conn_rate(10000)=4 conn_cur=0 server_key=a gpt0=0 gpt1=7',
  );
  t.is((await start(t, folder, {}, { away: 60_000 })).table.count, 0);
});

test('a changed store keeps what is in common', async (t) => {
  const store = ['gpc1', 'conn_rate(5s)', 'gpt(3)'];
  const { show } = await start(t, await savedFolder(t), { store });
  t.is(show('k\n\xe9'), 'exp=60000 shard=0 conn_rate(5000)=0 gpc1=0 gpt0=0 gpt1=7 gpt2=0');
});

test('what traffic wrote before the load is kept too', async (t) => {
  const early = (table) => write(table, 'k\n\xe9', { gpc0: 1, conn_rate: 1, server_key: 'b' });
  const { show } = await start(t, await savedFolder(t), {}, { early });
  t.regex(show('k\n\xe9'), /gpc0=4 conn_rate\(10000\)=9 conn_cur=0 server_key=b gpt0=0 gpt1=7/);
});

test("other members' shares are not saved", async (t) => {
  const folder = scratchFolder(t);
  const { table, stop, show } = await start(t, folder, { merge: 'sum' });
  write(table, 'both', { gpc0: 1 });
  const { shares } = table;
  const member = shares.join('other', 0);
  for (const key of ['both', 'theirs'])
    shares.columns[DATA.gpc0.id].set(shares.obtain(table.obtain(key), member, 0), 0, 10, 0);
  t.regex(show('both'), /gpc0=11 /);
  await stop();
  const next = await start(t, folder, { merge: 'sum' });
  t.regex(next.show('both'), /gpc0=1 /);
  t.is(next.table.count, 1);
});

for (const [cause, change, spec] of [
  ['checksum', (text) => text.replace(',3,', ',4,')],
  ['not a stick table', () => ''],
  ['know its format', (text) => text.replace('"format":1', '"format":2')],
  ['another kind of key', (text) => text, { keyType: 'ipv4' }],
]) {
  test(`a file is reported and passed over: ${cause}`, async (t) => {
    const folder = await savedFolder(t);
    const [file] = filesIn(folder);
    writeFileSync(file, change(readFileSync(file, 'utf8')));
    const { table, messages } = await start(t, folder, spec);
    t.is(table.count, 0);
    t.regex(messages.join(), RegExp(`passed over: .*${cause}`));
  });
}

test('a large table comes back whole, and evicts its oldest entry first', async (t) => {
  const folder = scratchFolder(t);
  const spec = { size: 20_000 };
  const first = await start(t, folder, spec);
  for (let n = 0; n < 20_000; n++) write(first.table, `\xe9${n}`, { gpc0: n });
  first.clock.advance(1000);
  for (let n = 0; n < 20_000; n++) if (n !== 777) write(first.table, `\xe9${n}`);
  await first.stop();
  const { table, show } = await start(t, folder, spec, { away: 2000 });
  t.is(table.count, 20_000);
  t.regex(show('\xe919999'), /gpc0=19999 /);
  write(table, 'new');
  t.is(table.find('\xe9777'), 0);
});

test('it is saved at intervals if it has changed, and its file goes with it', async (t) => {
  const folder = scratchFolder(t);
  const { table, clock, keeper, push } = await start(t, folder);
  const wait = () => (clock.advance(10_000), keeper.settled());
  await wait();
  const [file] = filesIn(folder);
  write(table, 'fresh');
  await wait();
  const saved = readFileSync(file, 'utf8');
  t.regex(saved, /"fresh"/);
  t.is(statSync(file).mode & 0o777, 0o600);
  await wait();
  t.is(readFileSync(file, 'utf8'), saved);
  await push({}, [{ kind: 'stickTable', name: '../t' }]);
  await keeper.settled();
  t.deepEqual(filesIn(folder), []);
});

test('a file whose table never comes goes after an hour', async (t) => {
  const folder = await savedFolder(t);
  const { clock, keeper } = await start(t, folder, { name: 'other' });
  clock.advance(3_600_000);
  await keeper.settled();
  t.regex(String(filesIn(folder)), /^[^,]*other-\w+\.jsonl$/);
});
