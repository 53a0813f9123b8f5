// What HAProxy's manual says of logs: faults, states and timers, and TLS to log servers.
import { on, once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import tls from 'node:tls';
import test from 'ava';
import { serve } from '#support/manual.js';
import { freePort, listen, send } from '#support/origin.js';
import { asOptions, Authority } from '#support/pki.js';
import { getOverTls, pemOf } from '#support/tls-files.js';
import { GET, Peer } from '#support/wire.js';

const [ours, other] = await Promise.all(['mesh', 'other'].map((name) => Authority.create(name)));
const [site, stranger] = await Promise.all([ours.issue({}), other.issue({})]);
const FILES = { 'site.pem': pemOf(site), 'ca.pem': ours.pem, 'other.pem': other.pem };
const DEFAULTS = `defaults
  mode http
  log SYSLOG format raw local0
  retries 0
  timeout client 60s
  timeout server 60s
  timeout connect 60s`;

async function sendAndClose(port, bytes) {
  const client = new Peer(net.connect(port, '127.0.0.1')).write(bytes);
  client.socket.end();
  await client.rest();
}

test('a failed handshake has a short line that names its bind and its fault', async (t) => {
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      option httplog
      bind 127.0.0.1:PORT_proxy accept-proxy
      bind 127.0.0.1:PORT_tls name mutual ssl crt DIR/site.pem verify required ca-file DIR/ca.pem`,
    FILES,
  );
  const expect = async (sent, ending) => {
    await sent;
    t.is((await nextLog()).replace(/^127\.0\.0\.1:\d+ \[.*?] /, ''), ending);
  };
  for (const [bytes, fault] of [
    ['', 'Connection closed while waiting for PROXY protocol header'],
    ['PROXY TCP4 1.', 'Truncated PROXY protocol header received'],
    [GET, 'Received something which does not look like a PROXY protocol header'],
    ['PROXY TCP4 x y 1 2\r\n', 'Received an invalid PROXY protocol header'],
    ['PROXY UDP9 ::1 ::1 1 2\r\n', 'Received an unhandled protocol in the PROXY protocol header'],
  ])
    await expect(sendAndClose(ports.proxy, bytes), `in/1: ${fault}`);
  await expect(sendAndClose(ports.tls, ''), 'in/mutual: Connection closed during SSL handshake');
  await expect(
    sendAndClose(ports.tls, GET),
    'in/mutual: SSL handshake failure (error:0A00009C:SSL routines::http request)',
  );
  await expect(
    getOverTls(ports.tls, asOptions(stranger)),
    'in/mutual: SSL client certificate not trusted',
  );
});

test('an error format sees why a handshake failed, in TCP mode too', async (t) => {
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      mode tcp
      option dontlognull
      error-log-format "%ft %OG %ts %[fc_err] %[ssl_fc_err,hex] %[ssl_c_err]"
      bind 127.0.0.1:PORT_in ssl crt DIR/site.pem verify required ca-file DIR/ca.pem`,
    FILES,
  );
  await sendAndClose(ports.in, '');
  await getOverTls(ports.in, asOptions(stranger));
  t.is(await nextLog(), 'in~ sess_killed PR 31 000000000A000086 20');
  await getOverTls(ports.in, {});
  t.is(await nextLog(), 'in~ sess_killed PR 34 000000000A0000C7 0');
});

test('dontlognull keeps the line of an HTTP/2 request that has no body', async (t) => {
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      option dontlognull
      log-format "%HM %HV %[req.bytes_in,bool]"
      bind 127.0.0.1:PORT_in proto h2
      http-request return status 200`,
  );
  const client = http2.connect(`http://127.0.0.1:${ports.in}`);
  t.teardown(() => client.destroy());
  await once(client.request({ ':method': 'GET' }).resume(), 'end');
  await once(client.request({ ':method': 'POST' }).end('body').resume(), 'end');
  t.is(await nextLog(), 'GET HTTP/2.0 1');
});

test('a line says how a stream ended, what its server did, and which times it lacks', async (t) => {
  const server = net.createServer((socket) =>
    socket.once('data', (head) => {
      if (head.includes('/reset')) socket.resetAndDestroy();
      else socket.end(head.includes('/short') ? 'HTTP/1.1 200 OK\r\nx:' : '');
    }),
  );
  const origin = await listen(t, server);
  const { ports, nextLog } = await serve(
    t,
    `${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      log-format "%s %ST %ts %Ti/%TR/%Tc %[bc_err_name]"
      http-request reject if { path /reject }
      stats uri /stats
      use_backend gone if { path /gone }
      default_backend app
    frontend source
      bind 127.0.0.1:PORT_source
      log-format "%bi %[bc_src]"
      default_backend app
    backend app
      server a ${origin.address}
    backend gone
      server b 127.0.0.1:${await freePort()}`,
  );
  for (const [path, line] of [
    ['/reject', '<NOSRV> -1 PR n/-1/-1 -'],
    ['/gone', 'b 503 SC n/n/-1 EREFUSED'],
    ['/reset', 'a 502 SH n/n/n ERESET'],
    ['/short', 'a 502 PH n/n/n -'],
  ]) {
    await send(ports.in, { path }).catch(() => {});
    t.is((await nextLog()).replace(/(?<![-\d])\d+(?=\/)|(?<=\/)\d+/g, 'n'), line, path);
  }
  await send(ports.in, { path: '/stats;csv' });
  t.regex(await nextLog(), /^<STATS> 200 LR /);
  await send(ports.source);
  t.is(await nextLog(), '127.0.0.1 127.0.0.1');
});

test('rings and log backends speak TLS, and send nothing to a server that they do not trust', async (t) => {
  const startReader = async () => {
    const server = tls.createServer(asOptions(site));
    const [served, closed] = [on(server, 'secureConnection'), on(server, 'connection')];
    const { address } = await listen(t, server);
    return { address, served, closed };
  };
  const [ofRing, ofBackend, untrusted] = await Promise.all([1, 2, 3].map(startReader));
  const { ports } = await serve(
    t,
    `ring trusting
      server a ${ofRing.address} ssl ca-file DIR/ca.pem
    ring wary
      server a ${untrusted.address} ssl ca-file DIR/other.pem
    backend readers
      mode log
      server a ${ofBackend.address} ssl ca-file DIR/ca.pem
    ${DEFAULTS}
    frontend in
      bind 127.0.0.1:PORT_in
      log ring@trusting local0
      log ring@wary local0
      log backend@readers format raw local0
      log-format "asked for %HP"
      http-request return status 200`,
    FILES,
  );
  await send(ports.in);
  for (const { served } of [ofRing, ofBackend]) {
    const [socket] = (await served.next()).value;
    t.is(await new Peer(socket).through('\n'), 'asked for /\n');
  }
  let leaked = '';
  void untrusted.served
    .next()
    .then(({ value: [socket] }) =>
      socket.on('data', (text) => (leaked += text)).on('error', () => {}),
    );
  const [plain] = (await untrusted.closed.next()).value;
  if (!plain.destroyed) await once(plain, 'close');
  t.is(leaked, '');
});
