// Members of a peer group inside the test's own process, and their tables' entries.
import { setTimeout as pause } from 'node:timers/promises';
import { DATA } from '#sidecar/tables/data-types.js';
import { startEngine } from './engine.js';

/** Replication has no event to wait for. Ava's timeout ends a wait that is in vain. */
export async function eventually(condition) {
  while (!(await condition())) await pause(5, undefined, { ref: false });
}

/** It listens in group "g" and knows nobody yet. Its tables are all shared; the first is "t". */
export async function startMember(t, name, tables, { group, secrets, ...options } = {}) {
  const { engine, push, messages } = await startEngine(t, { nodeId: name, ...options });
  const spec = { name: 'g', bind: '127.0.0.1:0', ...group };
  const stickTables = tables.map((table) => ({ name: 't', peerGroup: 'g', ...table }));
  await push({ secrets, peerGroups: [spec], stickTables });
  const running = engine.peerGroups.running.get('g');
  const { port } = running.listening.local;
  const locate = (key, data, tableName, make) => {
    const table = engine.shared.tables.get(tableName);
    engine.clock.tick();
    return [table, make ? table.obtain(key) : table.find(key), table.byType[DATA[data].id]];
  };
  return {
    name,
    engine,
    push,
    messages,
    port,
    address: `127.0.0.1:${port}`,
    group: running,
    meet: (...members) =>
      push({
        peerGroups: [{ ...spec, peers: members.map(({ name, address }) => ({ name, address })) }],
      }),
    set(key, data, value, { table: tableName = 't', index = 0 } = {}) {
      const [table, row, column] = locate(key, data, tableName, true);
      const number = data === 'server_key' ? table.serverKeys.numberOf(value) : value;
      column.set(row, index, number, engine.clock.now);
      table.touch(row);
    },
    get(key, data, { table: tableName = 't', index = 0 } = {}) {
      const [table, row, column] = locate(key, data, tableName, false);
      if (row === 0) return undefined;
      const value = table.read(row, column, index);
      return data === 'server_key' ? table.serverKeys.nameOf(value) : value;
    },
  };
}

/** Tells each of all, and waits until each has learnt from every other. */
export async function connect(...members) {
  await Promise.all(members.map((member) => member.meet(...members)));
  const peers = members.flatMap(({ group }) => [...group.peers.values()]);
  await eventually(() => peers.every(({ session }) => session?.learning === 'done'));
}
