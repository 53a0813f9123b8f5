// One agent must be told the same, and have the same effect, under HAProxy and under Pillion.
// Failures are not compared, since HAProxy 2.6 can leave a stream hanging after one.
import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { startConfig } from '#support/haproxy.js';
import { listen, send, startOrigin } from '#support/origin.js';
import { Peer } from '#support/wire.js';
import { startAgent } from '../../../extensions/spoe/agent.js';

const EVENTS = `client-session frontend-tcp-request frontend-http-request backend-tcp-request
  backend-http-request server-session tcp-response http-response`.split(/\s+/);

const scope = (name) => `
[${name}]
spoe-agent ${name}-agent
  messages ${EVENTS.join(' ')} guarded
  groups extra
  option var-prefix ${name}
  option set-on-error error
  option set-total-time total
  timeout hello 10s
  timeout idle 30s
  timeout processing 20s
  max-frame-size 512
  use-backend agents
${EVENTS.map(
  (event) => `
spoe-message ${event}
  args engine=str(${name}) step=var(txn.step)
  event on-${event}`,
).join('')}
spoe-message guarded
  acl special path_beg /special
  args path src ipv6(::1) n=int(-5) big=int(9007199254740993) yes=always_true
  args raw=bin(00ff) none=req.hdr(x-none) req.hdrs_bin,length
  event on-frontend-http-request if special
spoe-message grouped
  args path=var(txn.path) method
spoe-group extra
  messages grouped
`;

const NAMES = 'text number yes address gone'.split(' ');

const configOf = (file, agent, origin, echo) => `
  defaults
    mode http
    timeout connect 10s
    timeout client 30s
    timeout server 30s
  frontend web
    bind 127.0.0.1:PORT_web
    filter spoe engine front config ${file}
    tcp-request content set-var(txn.step) str(fe-tcp)
    http-request set-var(txn.step) str(fe-http)
    http-request set-var(txn.path) path
    http-request send-spoe-group front extra
    http-request deny if { var(txn.front.deny) -m bool }
    http-after-response set-header x-vars "${NAMES.map((name) => `%[var(txn.front.${name})]`).join()}"
    http-after-response set-header x-more "%[var(sess.front.raw),hex],%[var(txn.front.error)]"
    http-after-response set-header x-timed yes if { var(txn.front.total) -m found }
    use_backend bare if { path /bare }
    default_backend app
  backend app
    filter spoe engine back config ${file}
    tcp-request content set-var(txn.step) str(be-tcp)
    http-request set-var(txn.step) str(be-http)
    http-response set-var(txn.step) str(be-response)
    server s ${origin}
  backend bare
    server s ${origin}
  listen raw
    mode tcp
    bind 127.0.0.1:PORT_raw
    filter spoe engine front config ${file}
    tcp-request inspect-delay 20s
    tcp-request content set-var(txn.step) str(tcp)
    tcp-request content send-spoe-group front extra
    server s ${echo}
  backend agents
    mode tcp
    server a ${agent}
`;

function answer({ messages: { grouped } }) {
  const path = grouped?.[0][1];
  if (grouped === undefined) return { 'txn.gone': 'here' };
  return {
    'txn.text': 'hello',
    'txn.number': -(2n ** 60n),
    'txn.yes': true,
    'txn.address': { ip: [10, 1, 2, 3] },
    'sess.raw': Buffer.of(0, 255),
    'txn.deny': path === '/deny',
    'txn.gone': null,
  };
}

async function observe(t, program) {
  const agent = await startAgent(t, answer, { 'max-frame-size': 512 });
  const origin = await startOrigin(t);
  const echo = await listen(
    t,
    net.createServer((socket) => socket.pipe(socket)),
  );
  const file = scratchFile(t, scope('front') + scope('back'), 'spoe.conf');
  const config = configOf(file, agent.address, origin.address, echo.address);
  const { ports } = await startConfig(t, program, config);
  const results = {};
  for (const path of ['/', '/special', '/bare', '/deny']) {
    const { status, headers } = await send(ports.web, { path, headers: { host: 'a' } });
    const shown = [headers['x-vars'], headers['x-more'], headers['x-timed']];
    results[path] = { status, shown, frames: agent.seen.splice(0) };
  }
  const socket = net.connect(ports.raw, '127.0.0.1');
  await once(socket, 'connect');
  await new Peer(socket).write('ping\n').through('ping\n');
  socket.destroy();
  return { ...results, tcp: agent.seen };
}

test('an agent sees the same messages, and its variables have the same effect', async (t) => {
  const [ours, theirs] = await Promise.all([observe(t, 'pillion'), observe(t, 'haproxy')]);
  t.is(theirs['/deny'].status, 403);
  t.is(theirs['/'].frames.length, 14);
  t.deepEqual(ours, theirs);
});
