// Ways round Envoy's guards that must stay shut, some of which Envoy itself leaves open.
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import { cluster, tcpProxy, typed } from '#support/envoy.js';
import { ask, http, policy, rbac, serve, statusOf } from '#support/envoy-cases/rig.js';
import { clientHello } from '#support/hello.js';
import { listen, startOrigin } from '#support/origin.js';
import { startPillion } from '#support/process.js';

const start = (t, file) => startPillion(t, ['run', '--envoy-config', file]);

test('a dot segment with parameters is resolved however it is written', async (t) => {
  const filters = [rbac('DENY', { url_path: { path: { prefix: '/admin' } } })];
  const { guarded } = await serve(t, start, { guarded: http({ normalize_path: true, filters }) });
  for (const target of ['/x/%2e%2e;/admin', '/x\\..;\\admin'])
    t.is(await statusOf(guarded, target), 403, target);
});

test('the edge drops forwarding fields in every spelling', async (t) => {
  const edge = http({
    use_remote_address: true,
    forward_client_cert_details: 'APPEND_FORWARD',
    config: { internal_only_headers: ['X-Staff'] },
  });
  const names = `x_forwarded_for x_forwarded_proto x.request.id x_envoy_internal x_staff
    x_envoy_external_address x_forwarded_client_cert`.split(/\s+/);
  const ports = await serve(t, start, { edge });
  const lines = [...names, 'x_other'].map((name) => `${name}: forged`);
  const { headers } = await ask(ports.edge, '/', lines);
  t.deepEqual(
    Object.keys(headers).filter((name) => headers[name] === 'forged'),
    ['x_other'],
  );
});

test('the edge drops forwarding fields from trailers', async (t) => {
  const origin = await startOrigin(t, async (request, response) => {
    await text(request);
    response.setHeader('trailers', Object.keys(request.trailers).join()).end();
  });
  const withTrailers = { http_protocol_options: { enable_trailers: true } };
  const edge = http({
    ...withTrailers,
    use_remote_address: true,
    forward_client_cert_details: 'SANITIZE_SET',
    routes: [{ match: { prefix: '/' }, route: { cluster: 'reader' } }],
  });
  const clusters = [cluster('reader', [origin.port], withTrailers)];
  const ports = await serve(t, start, { edge }, { clusters });
  const names = ['x-forwarded-client-cert', 'x-forwarded-for', 'x_envoy_internal', 'checksum'];
  const body = ['1', 'x', '0', ...names.map((name) => `${name}: 1`)];
  const lines = ['transfer-encoding: chunked', '', ...body];
  t.is((await ask(ports.edge, 'POST / HTTP/1.1', lines)).field('trailers'), 'checksum');
});

test('a client of HTTP/2 may upgrade only with allow_connect', async (t) => {
  const upgrade_configs = [{ upgrade_type: 'websocket' }];
  const routes = [{ match: { prefix: '/' }, direct_response: { status: 418 } }];
  const ports = await serve(t, start, {
    shut: http({ routes, upgrade_configs }),
    open: http({ routes, upgrade_configs, http2_protocol_options: { allow_connect: true } }),
  });
  const upgrade = async (port) => {
    const session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {});
    t.teardown(() => session.destroy());
    await once(session, 'remoteSettings');
    const head = {
      ':method': 'CONNECT',
      ':protocol': 'websocket',
      ':path': '/',
      ':scheme': 'http',
    };
    const request = session.request({ ...head, ':authority': 'h' }).on('error', () => {});
    return (await once(request, 'response'))[0][':status'];
  };
  t.deepEqual([await upgrade(ports.shut), await upgrade(ports.open)], [403, 418]);
});

test('a hello that is held back does not pass a guard on its server name', async (t) => {
  const greeter = net.createServer((socket) =>
    socket
      .on('error', () => {})
      .resume()
      .end('hi'),
  );
  await listen(t, greeter);
  const guard = typed('filters.network.rbac.v3.RBAC', {
    stat_prefix: 'guard',
    ...policy('DENY', { requested_server_name: { exact: 'b.test' } }),
  });
  const hasty = {
    listener_filters: [
      { name: 'i', typed_config: typed('filters.listener.tls_inspector.v3.TlsInspector') },
    ],
    listener_filters_timeout: '0.05s',
    filter_chains: [{ filters: [{ name: 'rbac', typed_config: guard }, tcpProxy('greeter')] }],
  };
  const listeners = {
    hasty,
    lenient: { ...hasty, continue_on_listener_filters_timeout: true },
    patient: { ...hasty, listener_filters_timeout: '0s' },
  };
  const clusters = [cluster('greeter', [greeter.address().port])];
  const ports = await serve(t, start, listeners, { clusters });
  const greeting = async (port, bytes) => {
    const socket = net.connect(port, '127.0.0.1').on('error', () => {});
    let received = '';
    socket.on('data', (chunk) => (received += chunk)).write(bytes);
    await new Promise((resolve) => socket.on('close', resolve));
    return received;
  };
  const part = (await clientHello({ servername: 'b.test' })).subarray(0, 40);
  t.is(await greeting(ports.hasty, ''), '');
  t.is(await greeting(ports.hasty, part), '');
  t.is(await greeting(ports.hasty, part.subarray(0, 1)), '');
  t.is(await greeting(ports.lenient, part), '');
  t.is(await greeting(ports.lenient, ''), 'hi');
  t.is(await greeting(ports.patient, 'plain text'), 'hi');
  t.is(await greeting(ports.patient, 'p'), 'hi');
});
