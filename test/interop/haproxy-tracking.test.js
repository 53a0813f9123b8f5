// The same traffic must leave the same counts in HAProxy's tables and in Pillion's.
import net from 'node:net';
import test from 'ava';
import { startConfig } from '#support/haproxy.js';
import { send, startOrigin } from '#support/origin.js';

const DATA =
  'conn_cnt conn_rate sess_cnt sess_rate http_req_cnt http_req_rate http_err_cnt http_err_rate http_fail_cnt http_fail_rate gpc0 gpc0_rate gpt0'.split(
    ' ',
  );
const STORE = DATA.map((name) => (name.endsWith('rate') ? `${name}(1h)` : name)).join();
const LEVELS = ['connection', 'session', 'content', 'request', 'response'];
const PATHS =
  '/200 /404 /500 /501 /deny /tarpit /auth /return /redirect /garbage /close /slow /nowhere /hidden'.split(
    ' ',
  );

const countsOf = (level) =>
  DATA.map((name) => `${name}=%[str(${level}),table_${name}(counts)]`).join(' ');

const configOf = (address) => `
  defaults
    mode http
    retries 0
    timeout connect 1s
    timeout client 5s
    timeout server 300ms
    timeout tarpit 1ms
  backend counts
    stick-table type string size 100 store ${STORE}
  backend app
    http-request deny if { path /deny }
    http-request tarpit if { path /tarpit }
    http-request auth if { path /auth }
    http-request return status 404 if { path /return }
    http-request redirect location / if { path /redirect }
    http-response deny if { status 202 }
    server s ${address}
  backend empty
  ${LEVELS.map(
    (level) => `
  frontend ${level}
    bind 127.0.0.1:PORT_${level}
    ${level.startsWith('re') ? `http-${level}` : `tcp-request ${level}`} track-sc0 str(${level}) table counts
    http-request sc-inc-gpc0(0)
    http-response sc-set-gpt0(0) status
    use_backend empty if { path /nowhere }
    default_backend app`,
  ).join('')}
  frontend report
    bind 127.0.0.1:PORT_report
    ${LEVELS.map((level) => `http-request return status 200 hdr counts "${countsOf(level)}" if { path /${level} }`).join('\n')}
`;

function sendRaw(port, text) {
  const socket = net
    .connect(port, '127.0.0.1')
    .on('error', () => {})
    .resume();
  socket.write(text);
  return new Promise((resolve) => socket.on('close', resolve));
}

/** What each request has changed. */
async function changesIn(t, program, address) {
  const { ports } = await startConfig(t, program, configOf(address));
  const changes = {};
  for (const level of LEVELS) {
    let before = [];
    for (const path of [...PATHS, '/ malformed']) {
      await sendRaw(ports[level], `GET ${path} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n`);
      const counts = (await send(ports.report, { path: `/${level}` })).headers.counts
        .split(' ')
        .map((pair) => pair.split('='));
      changes[`${level} ${path}`] = counts
        .map(([name, value], at) => [name, value - (before[at]?.[1] ?? 0)])
        .filter(([, change]) => change !== 0)
        .join(' ');
      before = counts;
    }
  }
  return changes;
}

test('each kind of request changes the same counts, wherever it is tracked', async (t) => {
  const { address } = await startOrigin(t, ({ url, socket }, response) => {
    if (url === '/garbage') socket.end('garbage\r\n\r\n');
    else if (url === '/close') socket.end('HTTP/1.1 200');
    else if (url !== '/slow')
      response.writeHead(url === '/hidden' ? 202 : Number(url.slice(1))).end();
  });
  const [ours, theirs] = await Promise.all(
    ['pillion', 'haproxy'].map((program) => changesIn(t, program, address)),
  );
  t.regex(theirs['request /404'], /http_err_cnt,1/);
  t.deepEqual(ours, theirs);
});
