// The keywords of the `global` section, and the flags that stand for them.
import test from 'ava';
import { translate } from '#sidecar/haproxy/config/translate.js';
import { scratchFile } from '#support/files.js';
import { check, serve, testOnPillion } from '#support/manual.js';
import { send, startOrigin } from '#support/origin.js';
import { pillion } from '#support/process.js';

const DEFAULTS = `defaults
  mode http
  timeout client 9s
  timeout server 9s
  timeout connect 9s`;
const ANSWER = 'http-request return content-type text/plain lf-string';

function specsOf(text, wanted) {
  const problems = [];
  const { resources } = translate([{ file: 'a.cfg', text }], problems);
  if (problems.length > 0) throw new Error(problems.join('\n'));
  return resources.filter(({ kind }) => kind === wanted).map(({ spec }) => spec);
}

test('tuning never stops a file from loading', async (t) => {
  const { valid, output } = await check(
    t,
    `global
      quick-exit
      no insecure-fork-wanted
      stats calculate-max-counters off
      stats socket DIR/cli maxconn 3 backlog 8
      tune.h2.fe.max-concurrent-streams 50 rq-load 80 min 5
      tune.h2.log-errors none
      tune.notsent-lowat.client 16k
      tune.vars.txn-max-size 65536`,
  );
  t.true(valid, output);
});

test('the first maxconn counts, and a variable of the process can have the time', async (t) => {
  const { ports, ask } = await serve(
    t,
    `set-var-fmt proc.born "%Ts %T"
    maxconn 77
    ${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      ${ANSWER} %[var(proc.born)]`,
  );
  t.regex((await send(ports.in)).body, /^\d{10} \d\d\/\w{3}\/\d{4}(:\d\d){3} \+0000$/);
  t.regex(await ask('show info'), /^Maxconn: 77$/m);
  const [settings] = specsOf('global\n maxconn 5\n maxconn 6', 'settings');
  t.is(settings.maxConnections, 5);
});

test('a server with a name and no port is reached on a port that follows the client’s', async (t) => {
  const { address } = await startOrigin(t);
  const port = Number(address.split(':')[1]);
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    listen in
      bind 127.0.0.1:PORT_in
      http-request set-dst-port int(${port - 3})
      server a ipv4@localhost:+3`,
  );
  t.is((await send(ports.in)).status, 200);
});

test('a colon after the name of a field goes into its value', async (t) => {
  const { ports } = await serve(
    t,
    `${DEFAULTS}
    listen outer
      bind 127.0.0.1:PORT_outer
      http-request set-header x-scheme: https
      server next 127.0.0.1:PORT_inner
    frontend inner
      bind 127.0.0.1:PORT_inner
      ${ANSWER} %[req.fhdr(x-scheme)]`,
  );
  t.is((await send(ports.outer)).body, ': https');
});

// HAProxy sends a request for any name to its own host.
testOnPillion('with lookups disabled, a script reaches an address and no name', async (t) => {
  const port = (await startOrigin(t)).address.split(':')[1];
  const script = `core.register_action('ask', { 'http-req' }, function(txn)
    local url = 'http://' .. txn.sf:query() .. ':${port}/'
    txn:set_var('txn.status', core.httpclient():get({ url = url }).status)
  end)`;
  const { ports } = await serve(
    t,
    `httpclient.resolvers.disabled on
    httpclient.resolvers.prefer ipv4
    httpclient.retries 0
    lua-load DIR/ask.lua
    ${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      http-request lua.ask
      ${ANSWER} %[var(txn.status)]`,
    { 'ask.lua': script },
  );
  t.is((await send(ports.in, { path: '/?127.0.0.1' })).body, '200');
  t.is((await send(ports.in, { path: '/?localhost' })).body, '503');
});

testOnPillion('some global keywords change every proxy', (t) => {
  const text = `global
    dns-accept-family ipv6
    harden.reject-privileged-ports.tcp on
    tune.http.cookielen 8
  resolvers dns
    nameserver a 127.0.0.1:53
  listen in
    mode http
    bind :8001
    capture cookie id len 20
    tcp-request connection accept
    server a app.test:80 resolvers dns resolve-prefer ipv4`;
  t.like(specsOf(text, 'listener'), [
    {
      captures: [{ length: 8 }],
      tcpRequestConnection: ['reject if { src_port lt 1024 }', 'accept'],
    },
  ]);
  t.like(specsOf(text, 'server'), [{ dns: { family: 'ipv6' } }]);
});

testOnPillion('fields after the version of `option httpchk` are sent as fields', (t) => {
  const [cluster] = specsOf(
    'backend app\n option httpchk GET /up HTTP/1.1\\r\\nHost:\\ app.test\\r\\nX-A:1',
    'cluster',
  );
  t.regex(
    JSON.stringify(cluster),
    /send meth GET uri \/up ver HTTP\/1.1 hdr Host app.test hdr X-A 1"/,
  );
});

testOnPillion('-c tells a file that would serve nothing, and one that is cut short', async (t) => {
  const checked = (text, ...flags) => pillion('-c', ...flags, '-f', scratchFile(t, text, 'a.cfg'));
  t.like(await checked(''), { code: 2 });
  const secure = 'listen in\n bind :8001\n server a 127.0.0.1:1 ssl';
  const cut = await checked(secure, '-dV', '-n', '10', '-dr', '-de');
  t.is(cut.code, 1);
  t.regex(cut.stderr, /^pillion: \S+a\.cfg:3 {2}the last line has no end[^\n]*\n$/);
});
