// A real HAProxy as a member of a group.
import net from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { clientOf } from '#support/cli.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { freePort, startOrigin } from '#support/origin.js';
import { eventually, startMember } from '#support/peers.js';
import { Authority } from '#support/pki.js';
import { Peer } from '#support/wire.js';

const COUNTS = `server_id gpt0 gpc0 gpc1 conn_cnt sess_cnt http_req_cnt http_err_cnt http_fail_cnt
  bytes_in_cnt bytes_out_cnt`.split(/\s+/);
const RATES = 'gpc0 gpc1 conn sess http_req http_err http_fail bytes_in bytes_out'
  .split(' ')
  .map((name) => `${name}_rate`);
const STORE = [...COUNTS, ...RATES.map((name) => `${name}(1h)`)];

/** Pillion is "p" and HAProxy "h". `text` follows the members in its peers section. */
async function startPair(t, tables, text, { bind = '', server = '', ...options } = {}) {
  const p = await startMember(t, 'p', tables, options);
  const path = join(scratchFolder(t), 'cli');
  const { ports } = await startConfig(
    t,
    'haproxy',
    `global
      localpeer h
      stats socket ${path} level admin
    defaults
      mode http
      timeout connect 5s
      timeout client 5s
      timeout server 5s
    peers g
      bind 127.0.0.1:PORT_peers ${bind}
      server h
      server p ${p.address} ${server}
      ${text}`,
  );
  const h = { name: 'h', address: `127.0.0.1:${ports.peers}` };
  const meet = async () => {
    await p.meet(h);
    await eventually(() => p.group.peers.get('h').session?.learning === 'done');
  };
  await meet();
  const { ask } = clientOf(path);
  /** The first line of the table that matches, once there is one. */
  const line = async (table, pattern) => {
    let found;
    await eventually(
      async () =>
        (found = (await ask(`show table ${table}`)).split('\n').find((one) => pattern.test(one))),
    );
    return found;
  };
  const request = (key) =>
    new Peer(net.connect(ports.web, '127.0.0.1'))
      .write(`GET / HTTP/1.0\r\nx: ${key}\r\n\r\n`)
      .rest();
  return { p, ask, line, request, meet };
}

for (const [type, spec, theirs, ours] of [
  ['ip', { keyType: 'ipv4' }, ['200.0.0.1', 0xc8000001 | 0], ['10.0.0.2', 0x0a000002]],
  [
    'ipv6',
    { keyType: 'ipv6' },
    ['::1', '\x01'.padStart(16, '\0')],
    ['::2', '\x02'.padStart(16, '\0')],
  ],
  ['integer', { keyType: 'integer' }, ['70000', 70_000], ['5', 5]],
  ['string', {}, ['theirs', 'theirs'], ['ours', 'ours']],
  ['string len 8', { keyLength: 8 }, ['12345678', '12345678'], ['abcdefgh', 'abcdefgh']],
]) {
  test(`every data type goes both ways with keys of type ${type}`, async (t) => {
    const { p, ask, line } = await startPair(
      t,
      [{ name: 'g/t', expire: 600_000, store: STORE, ...spec }],
      `table t type ${type} size 100 expire 10m store ${STORE}`,
    );
    const names = [...COUNTS, ...RATES];
    const where = { table: 'g/t' };
    const valueOf = (name) => 300 + names.indexOf(name);
    for (const name of names)
      await ask(`set table g/t key ${theirs[0]} data.${name} ${valueOf(name)}`);
    await eventually(() => p.get(theirs[1], names.at(-1), where) > 0);
    t.deepEqual(
      names.map((name) => Math.round(p.get(theirs[1], name, where))),
      names.map(valueOf),
    );
    for (const name of names) p.set(ours[1], name, valueOf(name), where);
    const shown = await line('g/t', new RegExp(`key=${ours[0]} `));
    for (const name of names)
      t.regex(shown, new RegExp(` ${name}(\\(\\d+\\))?=${valueOf(name)}\\b`));
  });
}

test('binary keys, arrays and server names go both ways', async (t) => {
  const [one, two] = [await startOrigin(t, 'one'), await startOrigin(t, 'two')];
  const store = ['gpt(2)', 'gpc(3)', 'gpc_rate(2,1h)'];
  const { p, line, request } = await startPair(
    t,
    [
      { name: 'g/arrays', keyType: 'binary', keyLength: 2, store: [...store, 'glitch_rate(1s)'] },
      { name: 'web', store: ['server_id', 'server_key'] },
    ],
    `table arrays type binary len 2 size 100 store ${store.join(' store ')}
    listen web
      bind 127.0.0.1:PORT_web
      balance first
      stick-table type string size 100 peers g
      stick on req.hdr(x)
      http-request track-sc0 req.hdr(x) table g/arrays
      http-request sc-inc-gpc(1,0)
      http-request sc-set-gpt(1,0) 77
      server one ${one.address} maxconn 9
      server two ${two.address} maxconn 9`,
  );
  const element = { table: 'g/arrays', index: 1 };
  for (const key of ['aa', 'bb']) await request(key);
  await eventually(
    () => p.get('bb', 'server_key', { table: 'web' }) && p.get('bb', 'gpt', element),
  );
  t.is(p.get('bb', 'server_key', { table: 'web' }), 'one');
  t.deepEqual(
    ['gpt', 'gpc', 'gpc_rate'].map((data) => p.get('bb', data, element)),
    [77, 1, 1],
  );

  for (const data of ['gpt', 'gpc', 'gpc_rate']) p.set('cc', data, 6, element);
  for (const key of ['cc', 'dd']) p.set(key, 'server_key', 'two', { table: 'web' });
  t.regex(await line('g/arrays', /key=6363/), /gpt1=6 gpc0=0 gpc1=6 gpc2=0 .*gpc1_rate\(\d+\)=6/);
  await line('web', /key=dd/);
  t.regex(await request('dd'), /two$/);
});

test('after a partition both have the later write, and the session then outlasts silence', async (t) => {
  const { p, ask, line, meet } = await startPair(
    t,
    [{ name: 'g/t', expire: 600_000, store: ['gpc0'] }],
    'table t type string size 100 expire 10m store gpc0',
  );
  const where = { table: 'g/t' };
  const { clock } = p.engine;
  const pass = (time, from = clock.tick()) => eventually(() => clock.tick() > from + time);
  await p.meet();
  p.set('x', 'gpc0', 1, where);
  await ask('set table g/t key y data.gpc0 2');
  await pass(500);
  await ask('set table g/t key x data.gpc0 3');
  p.set('y', 'gpc0', 4, where);
  p.set('z', 'gpc0', 5, where);
  await meet();
  await line('g/t', /key=z .*gpc0=5/);
  t.is(p.get('x', 'gpc0', where), 3);
  for (const key of 'xy')
    await line('g/t', new RegExp(`key=${key} .*gpc0=${p.get(key, 'gpc0', where)}`));
  await pass(2500);
  const { session } = p.group.peers.get('h');
  await pass(11_000);
  t.is(p.group.peers.get('h').session, session);
});

test("HAProxy's counts are its share, and it gets only our tags", async (t) => {
  const { p, ask, line, meet } = await startPair(
    t,
    [{ name: 'g/t', merge: 'sum', store: ['gpt0', 'gpc0'] }],
    'table t type string size 100 store gpt0,gpc0',
  );
  const where = { table: 'g/t' };
  await ask('set table g/t key k data.gpc0 5');
  await eventually(() => p.get('k', 'gpc0', where) === 5);
  p.set('k', 'gpc0', 100, where);
  p.set('k', 'gpt0', 9, where);
  t.regex(await line('g/t', /gpt0=9/), /gpc0=5/);
  await p.meet();
  await meet();
  t.deepEqual([p.get('k', 'gpc0', where), p.get('k', 'gpt0', where)], [105, 9]);
});

test('one haproxy.cfg with mTLS makes peers of HAProxy and Pillion', async (t) => {
  const authority = await Authority.create('mesh');
  const { certificateChain, privateKey } = await authority.issue({ names: ['127.0.0.1'] });
  const own = scratchFile(t, `${certificateChain}\n${privateKey}\n`, 'own.pem');
  const tls = `ssl crt ${own} ca-file ${scratchFile(t, authority.pem, 'ca.pem')} verify required`;
  const ports = { haproxy: await freePort(), pillion: await freePort() };
  const clients = {};
  for (const program of ['haproxy', 'pillion']) {
    const path = join(scratchFolder(t), 'cli');
    const other = program === 'haproxy' ? 'pillion' : 'haproxy';
    await startConfig(
      t,
      program,
      `global
        localpeer ${program}
        stats socket ${path} level admin
      peers g
        bind 127.0.0.1:${ports[program]} ${tls}
        default-server ${tls}
        server ${program}
        server ${other} 127.0.0.1:${ports[other]}
        table t type string size 100 store gpc0`,
    );
    clients[program] = clientOf(path);
    await eventually(async () => (await clients[program].ask('show table')).includes('g/t'));
    await clients[program].ask(`set table g/t key ${program} data.gpc0 7`);
  }
  for (const { ask } of Object.values(clients))
    await eventually(async () => (await ask('show table g/t')).match(/gpc0=7/g)?.length === 2);
  // Two calls that cross can both be dropped, and are then made again.
  let shown;
  await eventually(async () => (shown = await clients.pillion.ask('show peers')).includes('ESTA'));
  t.regex(shown, /xprt=SSL/);
});
