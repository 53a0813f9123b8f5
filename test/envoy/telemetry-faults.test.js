// Telemetry that cannot be done, or cannot be delivered, stops no traffic and is reported.
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { bootstrapFile } from '#support/as-envoy.js';
import { ask, http, rbac, serve } from '#support/envoy-cases/rig.js';
import { provider, SERVICES, startReceiver, traced } from '#support/envoy-cases/traces.js';
import { at, cluster, listener, manager, typed } from '#support/envoy.js';
import { startUnderAgent } from '#support/envoy-plane.js';
import { scratchFile, scratchFolder } from '#support/files.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { pillion, startPillion, startSidecar } from '#support/process.js';
import { until } from '#support/wire.js';

async function serveOne(t, chain, options, env) {
  let proxy;
  const start = (_, file) => (proxy = startPillion(t, ['run', '--envoy-config', file], env));
  const { web } = await serve(t, start, { web: chain }, options);
  return { proxy, web };
}

function fileLog(path, inline_string) {
  const fields = { path, log_format: { text_format_source: { inline_string } } };
  return { name: 'file', typed_config: typed('access_loggers.file.v3.FileAccessLog', fields) };
}

function yamlWith(t, filters, clusters = []) {
  const routes = [{ respond: { status: 200 } }];
  const listeners = [{ name: 'in', binds: [{ address: '127.0.0.1:0' }], routes, filters }];
  return scratchFile(t, JSON.stringify({ listeners, clusters }));
}

async function startWithCollector(t, handler, filterFor) {
  const { address } = await startOrigin(t, handler);
  const clusters = [{ name: 'otel', servers: [{ name: 'a', address }] }];
  const filter = filterFor({ cluster: 'otel', protocol: 'http', timeout: '600s' });
  const sidecar = await startSidecar(t, ['--config', yamlWith(t, [filter], clusters)]);
  const metric = async (name) =>
    Number(RegExp(`^${name} (\\d+)`, 'm').exec((await sidecar.admin('/metrics')).body)?.[1]);
  return { sidecar, metric, port: await sidecar.portOf('in') };
}

const tracingTo = (collector) => ({ request_tracing: { collector, ignore_request_id: true } });

test.serial('what is lacking is named by its path, and the rest works', async (t) => {
  const als = typed('access_loggers.grpc.v3.HttpGrpcAccessLogConfig', {
    common_config: { log_name: 'l', grpc_service: { envoy_grpc: { cluster_name: 'app' } } },
  });
  const listener = traced(
    'OUTBOUND',
    { provider: provider('DatadogConfig', { collector_cluster: 'app', service_name: 's' }) },
    {
      access_log: [
        { name: 'als', typed_config: als },
        fileLog('/dev/stdout', 'line %NO_SUCH% %ENVIRONMENT(COLOUR)% %ENVIRONMENT(PILLION_X)%\n'),
      ],
    },
  );
  const { proxy, web } = await serveOne(t, listener, {}, { COLOUR: '5%', PILLION_X: 'secret' });
  const { headers } = await ask(web, '/', ['x-datadog-trace-id: 1']);
  t.is(headers['x-datadog-trace-id'], '1');
  await proxy.printed(/^line - 5% -$/m);
  t.regex(proxy.output(), /access_log \(the logger als, /);
  t.regex(proxy.output(), /log_format \(%NO_SUCH% is not supported\)/);
  t.regex(proxy.output(), /tracing\.provider \(tracer gets no spans/);
});

test.serial('a receiver that gets nothing is a warning, given once', async (t) => {
  const als = typed('access_loggers.grpc.v3.HttpGrpcAccessLogConfig', {
    common_config: { log_name: 'l', grpc_service: { envoy_grpc: { cluster_name: 'app' } } },
  });
  const fields = traced(
    'OUTBOUND',
    { provider: provider('DatadogConfig', { collector_cluster: 'app', service_name: 's' }) },
    { access_log: [{ name: 'als', typed_config: als }] },
  );
  const listeners = ['a', 'b'].map((name) => ({ name, address: at(0), ...fields }));
  const admin = await freePort();
  const file = bootstrapFile(t, {
    admin: { address: at(admin) },
    stats_sinks: [{ name: 'statsd' }],
    stats_flush_interval: '5s',
    static_resources: { listeners, clusters: [cluster('app', [1])] },
  });
  const proxy = startPillion(t, ['-c', file, '-l', 'warning']);
  const ready = () => send(admin, { path: '/ready' }).catch(() => null);
  await until(async () => (await ready())?.status === 200);
  await proxy.stop();
  const notices = proxy.output().match(/without effect here: .*/g);
  t.is(notices.length, 3);
  for (const name of ['stats_sinks', 'the logger als', 'gets no spans'])
    t.true(
      notices.some((notice) => notice.includes(name)),
      name,
    );
});

test.serial(
  'a pushed log writes only plain files under the folders that are allowed',
  async (t) => {
    const [allowed, other] = [scratchFolder(t), scratchFolder(t)];
    symlinkSync(join(other, 'linked'), join(allowed, 'link'));
    symlinkSync(other, join(allowed, 'folder'));
    process.env.PILLION_LOG_DIR = allowed;
    t.teardown(() => delete process.env.PILLION_LOG_DIR);
    const paths = [`${allowed}/good`, `${other}/a`, `${allowed}/link`, `${allowed}/folder/b`];
    const access_log = paths.map((path) => fileLog(path, 'line\n'));
    const { engine, push, serving } = await startUnderAgent(t);
    const filter = manager({ access_log, route_config: {} });
    t.is(await push('listeners', [listener('web', 0, filter)]), '');
    await serving('web');
    const { filters } = engine.store.get('listener', 'web').spec;
    t.deepEqual(
      filters.flatMap(({ accessLog }) => accessLog?.path ?? []),
      [paths[0], 'stdout', 'stdout', 'stdout'],
    );
  },
);

test.serial("a bootstrap's log writes the file that it names", async (t) => {
  const path = join(scratchFolder(t), 'log');
  const { proxy, web } = await serveOne(t, http({ access_log: [fileLog(path, 'line\n')] }));
  await ask(web);
  await proxy.stop();
  t.is(readFileSync(path, 'utf8'), 'line\n');
});

test.serial("a filter's span says that it refused, and a stop sends what waits", async (t) => {
  const { receiver, clusters } = await startReceiver(t);
  const tracing = { provider: provider('OpenTelemetryConfig', SERVICES.grpc()) };
  const listener = traced('INBOUND', tracing, { filters: [rbac('DENY')] });
  const { proxy, web } = await serveOne(t, listener, { clusters });
  t.is((await ask(web)).status, 403);
  await proxy.stop();
  const root = receiver.spans.find(({ kind }) => kind === 'server');
  const refusal = receiver.spans.find(({ failed }) => failed);
  t.regex(refusal.name, /^filter rbac/);
  t.is(refusal.parentId, root.spanId);
  t.is(root.attributes['pillion.ended_by'], refusal.name);
});

test.serial('a batch is sent again after 503, and dropped after 400', async (t) => {
  const statuses = [503, 200, 400];
  const handler = (request, response) =>
    request.resume().on('end', () => response.writeHead(statuses.shift()).end());
  const { sidecar, metric, port } = await startWithCollector(t, handler, tracingTo);
  await send(port);
  await until(async () => (await metric('pillion_spans_exported_total')) > 0);
  t.is(await metric('pillion_spans_dropped_total'), 0);
  await send(port);
  await sidecar.printed(/traces for otel are being dropped: status 400/);
  t.true((await metric('pillion_spans_dropped_total')) > 0);
});

test.serial('a collector that hangs costs records past 4 MiB, and no request', async (t) => {
  const logTo = (collector) => ({ access_log: { collector, text: '%REQ(big)%' } });
  const { metric, port } = await startWithCollector(t, () => {}, logTo);
  const big = 'x'.repeat(60_000);
  for (let count = 0; count < 80; count++)
    t.is((await send(port, { headers: { big } })).status, 200);
  t.is(await metric('pillion_log_lines_dropped_total'), 80 - Math.floor(2 ** 22 / 60_020));
});

test.serial("a mistake in Pillion's own file is refused by its place", async (t) => {
  const mistakes = [
    [{ access_log: { text: '%NO_SUCH%' } }, /access_log\.text: %NO_SUCH% is not supported/],
    [{ access_log: { text: '5% off' } }, /access_log\.text: a "%" starts no operator/],
    [{ access_log: { json: '[]' } }, /access_log\.json: must be a JSON object/],
    [
      { access_log: { text: 'a', only: { expression: '1 +' } } },
      /only\.expression: .*not valid CEL/,
    ],
    [{ request_tracing: { percent: 101 } }, /request_tracing\.percent: must be from 0 to 100/],
    [tracingTo({ path: '/a' }), /collector\.cluster: is required/],
  ];
  const filters = mistakes.map(([filter]) => [filter]);
  const listeners = filters.map((list, index) => ({
    name: `l${index}`,
    binds: [{ address: '127.0.0.1:0' }],
    filters: list,
  }));
  const { code, stderr } = await pillion('check', scratchFile(t, JSON.stringify({ listeners })));
  t.is(code, 1);
  for (const [, message] of mistakes) t.regex(stderr, message);
});
