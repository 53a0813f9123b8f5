// HTTP/3 through the real command: in haproxy.cfg, in logs, and where it cannot be had.
import test from 'ava';
import { scratchFile } from '#support/files.js';
import { authority, SITE } from '#support/h3.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion } from '#support/process.js';
import { pemOf } from '#support/tls-files.js';
import { until } from '#support/wire.js';

function meshFile(t) {
  const tls = { certificates: [{ secret: 'site' }] };
  const listeners = [{ name: 'in', binds: [{ address: '127.0.0.1:0', protocol: 'http3', tls }] }];
  return scratchFile(t, JSON.stringify({ secrets: [SITE], listeners }), 'mesh.json');
}

test('haproxy.cfg has quic4@ binds and servers, beside TCP on the same port', async (t) => {
  const origin = await startOrigin(t);
  const port = await freePort();
  const config = `defaults
  mode http
  option tcpka
  timeout connect 10s
  timeout client 10s
  timeout server 10s
listen front
  bind 127.0.0.1:${port}
  server q quic4@127.0.0.1:${port} ssl ca-file ${scratchFile(t, authority.pem, 'ca.pem')} sni str(site.test)
listen back
  bind quic4@127.0.0.1:${port} ssl crt ${scratchFile(t, pemOf(SITE), 'site.pem')} alpn h3
  log stdout format raw local0
  log-format "%HV %[ssl_fc_sni] %ST"
  server o ${origin.address}
`;
  const proxy = startPillion(t, ['-db', '-f', scratchFile(t, config, 'haproxy.cfg')]);
  await until(async () => (await send(port).catch(() => null))?.status === 200);
  t.is((await send(port)).headers['alt-svc'], undefined);
  await proxy.printed(/^HTTP\/3\.0 site\.test 200$/m);
  t.is(await proxy.stop('SIGUSR1'), 0);
});

test('a QUIC bind without ssl is refused with its line', async (t) => {
  const file = scratchFile(t, 'frontend f\n  mode http\n  bind quic6@:4433\n', 'haproxy.cfg');
  const { code, stderr, stdout } = await pillion('-c', '-f', file);
  t.not(code, 0);
  t.regex(stdout + stderr, /haproxy\.cfg:3.*required with HTTP\/3/);
});

test('a bind is refused with --workers', async (t) => {
  const flags = ['--admin', '127.0.0.1:0', '--workers', '2', '--config', meshFile(t)];
  const sidecar = startPillion(t, ['run', ...flags]);
  await sidecar.printed(/HTTP\/3 is not supported with --workers/);
  t.not(await sidecar.exited, 0);
});

test('without the library, the error names the package', async (t) => {
  const hide = "Object.defineProperty(process, 'arch', { value: 'none' });";
  const env = { NODE_OPTIONS: `--require ${scratchFile(t, hide, 'hide.cjs')}` };
  const check = startPillion(t, ['check', meshFile(t)], env);
  t.not(await check.exited, 0);
  t.regex(check.output(), /protocol: HTTP\/3 needs the optional package @matrixai\/quic-\w+-none/);
});
