// How answers are framed and marked under Envoy's resources. The family of this name compares them with Envoy's.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { startEngine } from '#support/engine.js';
import { http, TO_APP } from '#support/envoy-cases/rig.js';
import { at, cluster, httpFilter } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';
import { send, startOrigin } from '#support/origin.js';

const LARGE = 'a'.repeat(1 << 20);
const REFUSING = { match: { prefix: '/no' }, direct_response: { status: 403 } };

async function start(t, fields) {
  const origin = await startOrigin(t, (_, response) => response.end(LARGE));
  const listeners = [{ name: 'in', address: at(0), ...http(fields) }];
  const static_resources = { listeners, clusters: [cluster('app', [origin.port])] };
  const file = scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json');
  const { resources: put } = await loadChecked([file], 'whole');
  const { engine, portOf } = await startEngine(t);
  await engine.apply({ source: 'file', put, complete: true });
  return portOf('in');
}

test('an answer closes the connection only if the request has not ended', async (t) => {
  const port = await start(t, { routes: [REFUSING] });
  const asked = { path: '/no', headers: { connection: 'keep-alive' } };
  t.is((await send(port, { ...asked, method: 'POST', body: 'data' })).headers.connection, 'close');
  t.not((await send(port, asked)).headers.connection, 'close');
});

test('a response whose length is removed comes whole, in chunks', async (t) => {
  const routes = [{ ...TO_APP, response_headers_to_remove: ['content-length'] }];
  const { headers, body } = await send(await start(t, { routes }));
  t.like(headers, { 'transfer-encoding': 'chunked', 'content-length': undefined });
  t.true(body === LARGE);
});

test("a route's headers miss the answer to a preflight, but no other answer to one", async (t) => {
  const port = await start(t, {
    filters: [httpFilter('cors', 'CorsPolicy')],
    routes: [REFUSING],
    host: {
      cors: { allow_origin_string_match: [{ exact: 'http://a.test' }] },
      response_headers_to_add: [{ header: { key: 'x-route', value: 'yes' } }],
    },
  });
  const headers = { origin: 'http://a.test', 'access-control-request-method': 'PUT' };
  const answerFor = (path) => send(port, { method: 'OPTIONS', path, headers });
  t.like(await answerFor('/'), { status: 200, headers: { 'x-route': undefined } });
  t.like(await answerFor('/no'), { status: 403, headers: { 'x-route': 'yes' } });
});
