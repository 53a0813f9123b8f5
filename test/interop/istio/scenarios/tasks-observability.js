// Those of Istio's tasks on observability that metrics.js and telemetry.js do not cover.
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import { json } from 'node:stream/consumers';
import { speakingAs } from '../rig/identity.js';
import {
  ON_WEB,
  VERSIONS,
  resource,
  statusOf,
  tally,
  toVersion,
  webRoutes,
} from '../rig/resources.js';
import { CLIENT, scenario } from '../rig/scenario.js';

const ZIPKIN = { providers: [{ name: 'zipkin' }] };
const MESH_WIDE = { namespace: 'istio-system' };
const isB3 = ([name]) => name.startsWith('x-b3-');

const tracing = (fields, metadata) =>
  resource('Telemetry', 'default', { tracing: [{ ...ZIPKIN, ...fields }] }, metadata);

/** Resolves to a function that waits for a trace to have so many spans of client or server kind. */
async function addZipkin(t, mesh) {
  const spans = [];
  const activity = new EventEmitter();
  const server = http.createServer(async (request, response) => {
    spans.push(...(await json(request).catch(() => [])));
    response.writeHead(202).end();
    activity.emit('spans');
  });
  await mesh.outside.serve(t, server, 9411);
  const ports = [{ name: 'http', port: 9411 }];
  await mesh.addService(t, { name: 'zipkin', ports, addresses: [mesh.outside.address] });
  const zipkin = { service: 'zipkin.default.svc.cluster.local', port: 9411 };
  await mesh.configure(t, { extensionProviders: [{ name: 'zipkin', zipkin }] });
  return async (traceId, count) => {
    const found = () => spans.filter((span) => span.traceId === traceId && span.kind);
    while (found().length < count) await once(activity, 'spans');
    return found();
  };
}

scenario(
  'zipkin: an application that passes the headers on joins two calls in one trace',
  async (t, { mesh, client, v1, v2 }) => {
    const spansOf = await addZipkin(t, mesh);
    await mesh.apply(t, tracing({ randomSamplingPercentage: 100 }));
    for (const pod of [v1, v2]) {
      pod.app.handle(t, '/first', async (request, response) => {
        const headers = Object.fromEntries(Object.entries(request.headers).filter(isB3));
        const { json } = await pod.request('http://web/second', { headers });
        response.end(json.headers['x-b3-traceid']);
      });
    }
    const { body: traceId } = await client.request('http://web/first');
    const spans = await spansOf(traceId, 4);
    const describe = ({ kind, localEndpoint, tags }) =>
      `${tags['http.url']} ${kind} ${localEndpoint.serviceName}`;
    t.deepEqual(spans.map(describe).sort(), [
      'http://web/first CLIENT client.default',
      'http://web/first SERVER web.default',
      'http://web/second CLIENT web.default',
      'http://web/second SERVER web.default',
    ]);
  },
);

scenario(
  'sampling: the first sidecar decides, and a namespace overrides the mesh',
  async (t, { mesh, client }) => {
    await addZipkin(t, mesh);
    const decisions = (count, headers) =>
      tally(
        count,
        async () => (await client.request('http://web/', { headers })).json.headers['x-b3-sampled'],
      );
    await mesh.apply(t, tracing({ randomSamplingPercentage: 0 }, MESH_WIDE));
    t.deepEqual(await decisions(5), { 0: 5 });
    const sampled = {
      'x-b3-traceid': '1'.repeat(32),
      'x-b3-spanid': '2'.repeat(16),
      'x-b3-sampled': '1',
    };
    t.deepEqual(await decisions(5, sampled), { 1: 5 });
    await mesh.apply(t, tracing({ randomSamplingPercentage: 50 }));
    t.deepEqual(Object.keys(await decisions(30)), ['0', '1']);
  },
);

scenario(
  "mesh-and-proxy-config: a pod's own settings choose its sampling and its tags",
  async (t, { mesh }) => {
    const spansOf = await addZipkin(t, mesh);
    await mesh.apply(t, tracing({}));
    const customTags = {
      team: { literal: { value: 'blue' } },
      tenant: { header: { name: 'x-tenant', defaultValue: 'none' } },
    };
    const proxyConfig = { tracing: { sampling: 100, maxPathTagLength: 6, customTags } };
    const [pod] = await mesh.addPods(t, { name: 'traced', proxy: CLIENT, proxyConfig });
    const { json } = await pod.request('http://web/a/long/path');
    const span = (await spansOf(json.headers['x-b3-traceid'], 2)).find(
      ({ kind }) => kind === 'CLIENT',
    );
    t.like(span.tags, { team: 'blue', tenant: 'none', 'http.url': 'http://web/a/lon' });
  },
);

scenario(
  "telemetry: a workload's resource overrides the mesh's",
  async (t, { mesh, client, v1 }) => {
    const logging = (disabled) => ({
      accessLogging: [{ providers: [{ name: 'envoy' }], disabled }],
    });
    const url = (path) => `http://web/${path}`;
    await mesh.apply(t, VERSIONS, webRoutes({ route: [toVersion('v1')] }));
    await mesh.apply(t, resource('Telemetry', 'default', logging(false), MESH_WIDE));
    await mesh.apply(t, resource('Telemetry', 'web', { ...ON_WEB, ...logging(true) }));
    await client.request(url('while-disabled'));
    await client.agent.printed(/GET \/while-disabled/);
    await mesh.delete(resource('Telemetry', 'web'));
    await client.request(url('while-inherited'));
    await v1.agent.printed(/GET \/while-inherited/);
    t.notRegex(v1.agent.output(), /GET \/while-disabled/);
  },
);

scenario(
  'secure-metrics: a scrape needs a certificate of the mesh',
  async (t, { mesh, outside }) => {
    const env = { ENVOY_SECURE_METRICS_PORT: '15091', ENVOY_SECURE_MERGED_METRICS_PORT: '15092' };
    const redirect = ['-d', '15090,15021,15020,15091,15092'];
    const [{ address }] = await mesh.addPods(t, { name: 'scraped', proxy: CLIENT, env, redirect });
    const scraper = await speakingAs(
      mesh.authority,
      'cluster.local/ns/istio-system/sa/prometheus',
      { ALPNProtocols: ['http/1.1'] },
    );
    const page = (port, scheme = 'https') => `${scheme}://${address}:${port}/stats/prometheus`;
    t.regex((await outside.request(page(15091), scraper)).body, /^envoy_server_live/m);
    t.regex((await outside.request(page(15092), scraper)).body, /^istio_agent_/m);
    const anonymous = { tls: { servername: '', rejectUnauthorized: false } };
    t.is(await statusOf(outside, page(15091), anonymous), 'closed');
    t.is(await statusOf(outside, page(15092, 'http')), 'closed');
  },
);
