import { once } from 'node:events';
import net from 'node:net';
import test from 'ava';
import { isEnvoyCommandLine } from '#sidecar/envoy/process/recognize.js';
import { bootstrapFile, startAsEnvoy } from '#support/as-envoy.js';
import { at, cluster, listener, manager, tcpProxy, typed } from '#support/envoy.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion } from '#support/process.js';
import { until } from '#support/wire.js';

const AGENT_FLAGS = `--drain-time-s 45 --drain-strategy immediate --local-address-ip-version v4
  --file-flush-interval-msec 1000 --disable-hot-restart --allow-unknown-static-fields
  --file-flush-min-size-kb 64 -l info --component-log-level misc:error --skip-deprecated-logs
  --enable-core-dump --concurrency 2`.split(/\s+/);

const routedTo = (name) =>
  manager({
    route_config: {
      virtual_hosts: [
        {
          name: 'all',
          domains: ['*'],
          routes: [{ match: { prefix: '/' }, route: { cluster: name } }],
        },
      ],
    },
  });

async function servingApp(t) {
  const origin = await startOrigin(t, (_, response) => response.end('served'));
  return {
    listeners: [listener('in', 0, tcpProxy('app'))],
    clusters: [cluster('app', [origin.port])],
  };
}

test("a command line is Envoy's only if it names a bootstrap", (t) => {
  const envoys = [
    '-c a.json',
    '-l debug -c a',
    '--config-path a',
    '--config-yaml={}',
    '--version -c a',
  ];
  const others = [
    '-c -f a.cfg',
    '-f a.cfg -c',
    '-c -- a.cfg',
    '-c',
    '--version',
    'run --config-path a',
  ];
  for (const line of envoys) t.true(isEnvoyCommandLine(line.split(' ')), line);
  for (const line of others) t.false(isEnvoyCommandLine(line.split(' ')), line);
});

test('every flag of pilot-agent is taken, and one process serves', async (t) => {
  const proxy = await startAsEnvoy(t, { static_resources: await servingApp(t) }, AGENT_FLAGS);
  t.is((await send(await proxy.portOf('in'))).body, 'served');
  t.like(await proxy.json('/server_info'), {
    state: 'LIVE',
    node: { id: 'one', user_agent_name: 'pillion' },
    command_line_options: { concurrency: 1, drain_time: '45s' },
  });
  t.like(await proxy.post('/quitquitquit'), { status: 200, body: 'OK\n' });
  t.is(await proxy.exited, 0);
});

test('--concurrency bounds the workers that are asked for', async (t) => {
  const fields = { static_resources: await servingApp(t) };
  const proxy = await startAsEnvoy(t, fields, ['--concurrency', '2'], { PILLION_WORKERS: '3' });
  t.is(await proxy.text('/stats?filter=concurrency'), 'server.concurrency: 2\n');
});

test('--config-yaml is merged into the file, and the flags of the node come last', async (t) => {
  const { listeners, clusters } = await servingApp(t);
  const node = { id: 'one', cluster: 'shop', metadata: { A: 'file', B: 'file' } };
  const overlay = { node: { metadata: { B: 'flag' } }, staticResources: { clusters } };
  const fields = { node, static_resources: { listeners, clusters: [cluster('other', [1])] } };
  const flags = ['--config-yaml', JSON.stringify(overlay), '--service-node', 'two'];
  const proxy = await startAsEnvoy(t, fields, flags);
  t.is((await send(await proxy.portOf('in'))).body, 'served');
  t.regex(await proxy.text('/clusters'), /^other::[^]*^app::/m);
  t.like((await proxy.json('/server_info')).node, {
    id: 'two',
    cluster: 'shop',
    metadata: { A: 'file', B: 'flag' },
  });
});

test('a fault names its flag, or its place', async (t) => {
  const file = bootstrapFile(t, {});
  const unknown = { name: 'x', typed_config: typed('bootstrap.other.v3.Other') };
  for (const [flags, message] of [
    [['--restart-epoch', '1'], /--restart-epoch.*there are --config-path/],
    [['--concurrency', 'many'], /--concurrency: "many" is not a whole number/],
    [['-l', 'loud'], /--log-level.*"loud" is not a level/],
    [['--config-yaml', '{ nod: {} }'], /--config-yaml:1:\d+ +nod: unknown key/],
    [
      ['--config-yaml', JSON.stringify({ bootstrap_extensions: [unknown] })],
      /--config-yaml +bootstrap_extensions\[0]\.typed_config: .*Other is not supported/,
    ],
  ]) {
    const { code, stderr } = await pillion('-c', file, ...flags);
    t.is(code, 1);
    t.regex(stderr, message);
  }
});

test("the sidecar's messages are JSON where the bootstrap asks for that", async (t) => {
  const json_format = { time: '%Y-%m-%dT%T.%fZ', level: '%l', scope: 'envoy %n', msg: '%j' };
  const file = bootstrapFile(t, { application_log_config: { log_format: { json_format } } });
  const [line] = await startPillion(t, ['-c', file]).printed(/^.*started.*(?=\n)/m);
  const { time, level, scope, msg } = JSON.parse(line);
  t.deepEqual([level, scope], ['info', 'envoy sidecar']);
  t.regex(msg, /^started as "one"/);
  t.is(new Date(time).toISOString(), time);
});

test('the limit on connections holds back all but the listeners that bypass it', async (t) => {
  const { listeners, clusters } = await servingApp(t);
  const type = 'resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig';
  const monitor = {
    name: 'm',
    typed_config: typed(type, { max_active_downstream_connections: 1 }),
  };
  const probe = {
    ...listener('probe', await freePort(), tcpProxy('app')),
    bypass_overload_manager: true,
  };
  const proxy = await startAsEnvoy(t, {
    overload_manager: { resource_monitors: [monitor] },
    static_resources: { listeners: [...listeners, probe], clusters },
  });
  const port = await proxy.portOf('in');
  const accepted = () => proxy.text(`/stats?filter=_${port}.downstream_cx_total`);
  const first = net.connect(port, '127.0.0.1');
  await once(first, 'connect');
  await until(async () => (await accepted()).endsWith(': 1\n'));
  const second = send(port);
  t.is((await send(await proxy.portOf('probe'))).body, 'served');
  t.regex(await accepted(), /: 1\n$/);
  first.destroy();
  t.is((await second).body, 'served');
});

test('a status port takes a PROXY header or none, and the local cluster is not waited for', async (t) => {
  const { listeners, clusters } = await servingApp(t);
  const optional = { allow_requests_without_proxy_protocol: true };
  const typed_config = typed('filters.listener.proxy_protocol.v3.ProxyProtocol', optional);
  const local = { name: 'local', type: 'EDS', eds_cluster_config: { eds_config: { ads: {} } } };
  const proxy = await startAsEnvoy(t, {
    cluster_manager: { local_cluster_name: 'local' },
    static_resources: {
      listeners: [{ ...listeners[0], listener_filters: [{ name: 'proxy', typed_config }] }],
      clusters: [...clusters, local],
    },
  });
  const port = await proxy.portOf('in');
  for (const header of ['', 'PROXY TCP4 192.0.2.1 192.0.2.2 1000 80\r\n']) {
    const socket = net.connect(port, '127.0.0.1');
    socket.write(`${header}POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`);
    t.regex((await socket.toArray()).join(''), /^HTTP\/1.1 200 [^]*served/);
  }
});

test('a listener that relays to the admin port cannot take all its connections', async (t) => {
  const port = await freePort();
  const proxy = await startAsEnvoy(t, {
    admin: { address: at(port) },
    static_resources: {
      listeners: [listener('in', 0, routedTo('stats'))],
      clusters: [cluster('stats', [port])],
    },
  });
  const relay = await proxy.portOf('in');
  const scrapes = Array.from({ length: 200 }, () => send(relay, { path: '/stats/prometheus' }));
  t.deepEqual(new Set((await Promise.all(scrapes)).map(({ status }) => status)), new Set([200]));
  const [, open] = /: (\d+)/.exec(await proxy.text('/stats?filter=upstream_cx_active'));
  t.true(Number(open) <= 32, open);
});
