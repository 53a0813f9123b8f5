import net from 'node:net';
import test from 'ava';
import { serve } from '#support/manual.js';
import { freePort, listen } from '#support/origin.js';
import { until } from '#support/wire.js';

const HEAD = `
 max-spread-checks 1
defaults
 timeout connect 9s
 timeout server 9s
 timeout client 9s
 log SYSLOG format short local0`;

const PAGE = 'HTTP/1.1 200 Fine\r\ncontent-length: 5\r\nx-a: b, c\r\n\r\nhello';
const HTTP = 'option httpchk\n http-check';
const TCP = 'option tcp-check\n tcp-check connect\n tcp-check send hi\n tcp-check';

/** It answers the first bytes of each connection with `reply`, and closes. */
function startReplying(t, reply) {
  const answer = (socket) => socket.once('data', () => socket.end(reply));
  return listen(t, net.createServer(answer));
}

async function statsOf(ask, backend) {
  const [titles, row] = (await ask(`show stat ${backend} 4 -1`)).slice(2).split('\n');
  const cells = row.match(/("[^"]*"|[^,]*),/g).map((cell) => cell.replace(/^"|"?,$/g, ''));
  return Object.fromEntries(titles.split(',').map((title, at) => [title, cells[at]]));
}

const VERDICTS = [
  [`${HTTP} expect status 200`, PAGE, 'L7OK 200 '],
  [`${HTTP} expect comment why status 204`, PAGE, 'L7STS 200 Fine comment: why'],
  [`${HTTP} expect hdr name x-a value z`, PAGE, 'L7STS 200 Fine'],
  [`${HTTP} expect string bye`, PAGE, 'L7RSP  HTTP content check did not match'],
  [`${HTTP} expect ! string ell`, PAGE, 'L7RSP  HTTP check matched unwanted content'],
  [
    `${HTTP} expect ! string x`,
    'HTTP/1.1 204 None\r\n\r\n',
    'L7RSP  HTTP content check could not find a response body',
  ],
  [
    `${HTTP} expect status 101`,
    'HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n',
    'L7OK 101 ',
  ],
  ['option httpchk', `HTTP/1.1 100 Wait\r\n\r\n${PAGE}`, 'L7STS 100 Wait'],
  ['option httpchk', 'nonsense\r\n\r\n', 'SOCKERR  '],
  [`${TCP} expect string ell`, 'hello', 'L7OK 0 (tcp-check)'],
  [`${TCP} expect string x`, 'hello', "L7RSP  TCPCHK did not match content 'x' at step 3"],
  [
    `${TCP} expect ! rstring h`,
    'hello',
    'L7RSP  TCPCHK matched unwanted content (regex) at step 3',
  ],
  [`${TCP} expect binary 00`, '', 'L7RSP  TCPCHK got an empty response at step 3'],
  ['option redis-check', 'nope\r\n', 'L7STS 0 nope'],
  ['option ldap-check', '', 'L7RSP  Not LDAPv3 protocol'],
];

test('each check has the status, code and words that tools look for', async (t) => {
  const backends = [];
  for (const [at, [lines, reply]] of VERDICTS.entries()) {
    const { address } = await startReplying(t, reply);
    backends.push(
      `backend b${at}\n ${lines}\n server s 127.0.0.1:1 check inter 1h addr ${address}`,
    );
  }
  const { ask } = await serve(t, `${HEAD}\n${backends.join('\n')}`);
  for (const [at, [lines, , expected]] of VERDICTS.entries()) {
    await until(async () => !/INI/.test((await statsOf(ask, `b${at}`)).check_status));
    const stats = await statsOf(ask, `b${at}`);
    t.is(`${stats.check_status} ${stats.check_code} ${stats.last_chk}`, expected, lines);
  }
});

test('a refused check is logged with its cause, and a listen is called a proxy', async (t) => {
  const closed = await freePort();
  const { nextLog } = await serve(
    t,
    `${HEAD}\nlisten l\n bind 127.0.0.1:PORT_l\n server s 127.0.0.1:${closed} check inter 1h`,
  );
  t.regex(
    await nextLog(),
    /^<1>Server l\/s is DOWN, reason: Layer4 connection problem, info: "ECONNREFUSED returned by OS.*", check duration: \d+ms\. 0 active/,
  );
  t.is(await nextLog(), '<0>proxy l has no server available!');
});

const LEFT =
  'servers left. Running on backup. 0 sessions active, 0 requeued, 0 remaining in queue.';
const CHANGES = [
  [
    'set server a/s health down',
    `<1>Server a/s is DOWN, changed from CLI. 0 active and 1 backup ${LEFT}`,
  ],
  ['disable server a/s', '<5>Server a/s was DOWN and now enters maintenance.'],
  ['enable server a/s', '<5>Server a/s is UP/READY (leaving forced maintenance).'],
  [
    'set server a/s state drain',
    '<5>Server a/s enters drain state. 0 active and 1 backup servers online. Running on backup. 0 sessions requeued, 0 total in queue.',
  ],
  ['set server a/s state ready', '<5>Server a/s is UP (leaving forced drain).'],
];

const ANSWERS = [
  ['enable health a/s', 'Health check was not configured on this server, cannot enable.'],
  ['set weight a/s 257', 'Absolute weight can only be between 0 and 256 inclusive.'],
  [
    'set weight m/s 50%',
    "Backend is using a static LB algorithm and only accepts weights '0%' and '100%'.",
  ],
  ['set server a/s addr 127.0.0.1 port 1', 'nothing changed'],
  [
    'set server a/s addr 127.0.0.1 port +8',
    "port changed from '1' to '+8' by 'stats socket command'",
  ],
  ['set server a/s addr there', "Invalid addr 'there'"],
  [
    'add server a/n 127.0.0.1:1 resolvers x',
    "'resolvers' option is not accepted for dynamic server",
  ],
  ['show servers state z', "Can't find backend."],
];

test("the CLI's changes of a server are logged and answered in HAProxy's words", async (t) => {
  const { ask, nextLog } = await serve(
    t,
    `${HEAD}
    backend a
      server s 127.0.0.1:1
      server k 127.0.0.1:2 backup
    backend m
      balance source
      server s 127.0.0.1:1 weight 2`,
  );
  for (const [command, line] of CHANGES) {
    await ask(command);
    t.is(await nextLog(), line);
  }
  for (const [command, answer] of ANSWERS) t.is((await ask(command)).trim(), answer);
});

test('an agent ends any maintenance, and counts its percentages from the first weight', async (t) => {
  let line = '';
  const speak = (socket) => socket.end(`${line}\n`);
  const { port } = await listen(t, net.createServer(speak));
  const agent = `agent-check agent-port ${port} agent-inter 50`;
  const { ask } = await serve(
    t,
    `${HEAD}\nbackend a\n server s 127.0.0.1:1 disabled weight 100 ${agent}`,
  );
  t.is((await statsOf(ask, 'a')).status, 'MAINT');
  await ask('set weight a/s 30');
  line = 'up ready 7%';
  await until(async () => (await statsOf(ask, 'a')).status === 'no check');
  t.is((await ask('get weight a/s')).trim(), '7 (initial 100)');
  line = 'stopped #for now';
  await until(async () => (await statsOf(ask, 'a')).last_agt === 'via agent : stopped (for now)');
  t.is((await statsOf(ask, 'a')).status, 'DOWN (agent)');
});
