// Three sidecars that share tables, each in a network namespace. The test reaches them by Unix sockets.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { createNetwork } from '#support/namespaces.js';
import { send, startOrigin } from '#support/origin.js';
import { startProgram } from '#support/process.js';
import { until } from '#support/wire.js';

async function startFleet(t) {
  const folder = scratchFolder(t);
  const hosts = createNetwork(t, 3);
  const servers = [];
  for (const name of ['a', 'b', 'c', 'd'])
    servers.push({
      name,
      address: (await startOrigin(t, name, { path: join(folder, name) })).address,
    });
  const members = hosts.map((host, index) => {
    const name = `m${index}`;
    const [file, socketPath, cli] = ['json', 'in', 'cli'].map((end) =>
      join(folder, `${name}.${end}`),
    );
    const member = {
      ...host,
      ...clientOf(cli),
      name,
      configure(group) {
        const peers = group.map(({ name, address }) => ({ name, address: `${address}:15020` }));
        const mesh = {
          peerGroups: [{ name: 'fleet', peers }],
          stickTables: [
            { name: 'app', expire: '1h', store: ['server_key'], peerGroup: 'fleet' },
            {
              name: 'counts',
              expire: '1h',
              store: ['http_req_cnt'],
              peerGroup: 'fleet',
              merge: 'sum',
            },
          ],
          // Each sidecar has the servers in an order of its own, so only their names can agree.
          clusters: [
            {
              name: 'app',
              stick: ['on req.hdr(user)'],
              servers: [...servers.slice(index), ...servers.slice(0, index)],
            },
          ],
          listeners: [
            {
              name: 'in',
              binds: [{ address: `unix:${socketPath}` }],
              httpRequest: ['track-sc0 req.hdr(user) table counts'],
              defaultCluster: 'app',
            },
          ],
        };
        writeFileSync(file, JSON.stringify(mesh));
      },
      async start() {
        const flags = ['--config', file, '--node-id', name, '--cli-socket', cli];
        member.process = startProgram(
          t,
          host.command(process.execPath, 'bin/pillion.js', 'run', ...flags),
        );
        await member.process.printed(/sidecar: started/);
      },
      visit: async (user) => (await send(0, { socketPath, headers: { user } })).body,
      async entries(table, column) {
        const rows = (await member.ask(`show table ${table}`)).matchAll(
          RegExp(`key=(\\S+) .* ${column}=(\\S+)`, 'g'),
        );
        return Object.fromEntries([...rows].map(([, key, value]) => [key, value]));
      },
    };
    return member;
  });
  for (const member of members) member.configure(members);
  await Promise.all(members.map((member) => member.start()));
  /** Waits until each of them has exactly these entries. */
  const agree = async (table, column, wanted, group = members) => {
    for (const member of group)
      await until(async () => isDeepStrictEqual(await member.entries(table, column), wanted));
    t.pass();
  };
  return { members, agree };
}

test('a client stays on its server whichever sidecar it enters', async (t) => {
  const { members, agree } = await startFleet(t);
  const chosen = {};
  for (let user = 0; user < 9; user++) chosen[user] = await members[user % 3].visit(user);
  await agree('app', 'server_key', chosen);
  t.true(new Set(Object.values(chosen)).size > 1);
  for (const member of members)
    for (const user of [8, 3, 4, 4, 0]) t.is(await member.visit(user), chosen[user]);
});

test('a partition heals to equal tables', async (t) => {
  const { members, agree } = await startFleet(t);
  const [lone, second, third] = members;
  const chosen = { before: await lone.visit('before') };
  await agree('app', 'server_key', chosen);

  lone.plug(false);
  await second.process.printed(/m0: it fell silent/);
  await lone.visit('both');
  await lone.visit('both');
  chosen.left = await lone.visit('left');
  chosen.right = await second.visit('right');
  chosen.both = await third.visit('both');
  t.not((await lone.entries('app', 'server_key')).both, chosen.both);
  await agree('counts', 'http_req_cnt', { before: '1', right: '1', both: '1' }, [second, third]);

  lone.plug(true);
  await agree('app', 'server_key', chosen);
  await agree('counts', 'http_req_cnt', { before: '1', left: '1', right: '1', both: '3' });
});

test('a member that is killed, removed and added again catches up, and nothing counts twice', async (t) => {
  const { members, agree } = await startFleet(t);
  const [victim, ...rest] = members;
  const chosen = { early: await rest[0].visit('early') };
  await agree('app', 'server_key', chosen);
  await victim.process.stop('SIGKILL');
  for (const member of rest) member.configure(rest);
  for (const member of rest)
    await until(async () => !(await member.ask('show peers')).includes('m0'));
  chosen.late = await rest[1].visit('late');
  await rest[1].visit('early');

  for (const member of rest) member.configure(members);
  await victim.start();
  await agree('app', 'server_key', chosen);
  await victim.visit('early');
  await agree('counts', 'http_req_cnt', { early: '3', late: '1' });
});
