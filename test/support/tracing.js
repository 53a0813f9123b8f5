// An engine in the test's own process with the tracing filter, whose traces are read from its ring.
import { TracingFilter } from '#sidecar/filters/tracing/filter.js';
import { startEngine } from './engine.js';
import { send, startOrigin } from './origin.js';

const echoHeaders = (request, response) => response.end(JSON.stringify(request.headers));

/** `tracing` is that of the settings; null leaves it off. Other options go to the engine. */
export async function startTracing(
  t,
  { tracing = {}, listener, cluster, handler = echoHeaders, env = {}, ...options } = {},
) {
  const proxy = await startEngine(t, options);
  const filter = new TracingFilter(proxy.engine, 'node', env);
  filter.install();
  const origin = await startOrigin(t, handler);
  const setTracing = (spec) => proxy.push({ settings: [{ name: 'global', tracing: spec }] });
  await setTracing(tracing ?? undefined);
  await proxy.push({
    clusters: [{ name: 'app', ...cluster }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
  });
  const port = proxy.portOf('in');
  return {
    ...proxy,
    filter,
    origin,
    port,
    setTracing,
    headersAtServer: async (headers, path = '/') =>
      JSON.parse((await send(port, { path, headers })).body),
    /** Those of streams, the oldest first. */
    traces: () =>
      (filter.telemetry?.recent.list() ?? [])
        .filter(({ spans }) => spans[0].kind === 'server')
        .reverse(),
  };
}
