// Limits on connections and on bodies. `start` runs the proxy that must take them.
import { once } from 'node:events';
import net from 'node:net';
import { httpFilter, tcpProxy, typed } from '../envoy.js';
import { until } from '../wire.js';
import { ask, http, serve, statusOf } from './rig.js';

const networkFilter = (name, type, fields) => ({
  name,
  typed_config: typed(`filters.network.${name}.v3.${type}`, { stat_prefix: 'limit', ...fields }),
});

function behind(filter, last = http().filter_chains[0].filters[0]) {
  return { filter_chains: [{ filters: [filter, last] }] };
}

/** It has had a response, and stays open. */
async function hold(t, port) {
  const socket = net.connect(port, '127.0.0.1');
  t.teardown(() => socket.destroy());
  socket.write('GET / HTTP/1.1\r\nhost: h\r\n\r\n');
  await once(socket, 'data');
  return socket;
}

export function connectionLimitCases(test, start) {
  test('connection_limit closes a connection while too many are open', async (t) => {
    const limit = (more) =>
      networkFilter('connection_limit', 'ConnectionLimit', { max_connections: 2, ...more });
    const { web, raw, off } = await serve(t, start, {
      web: behind(limit({ delay: '0s' })),
      raw: behind(limit(), tcpProxy('app')),
      off: behind(limit({ runtime_enabled: { default_value: false, runtime_key: 'k' } })),
    });
    for (const port of [web, raw]) {
      const first = await hold(t, port);
      await hold(t, port);
      t.is(await statusOf(port), 0);
      first.destroy();
      await until(async () => (await statusOf(port)) === 200);
    }
    await hold(t, off);
    await hold(t, off);
    t.is(await statusOf(off), 200);
  });

  test('the network filter local_ratelimit takes a token for each connection', async (t) => {
    const limit = (fill_interval, share_key) =>
      networkFilter('local_ratelimit', 'LocalRateLimit', {
        token_bucket: { max_tokens: 2, fill_interval },
        share_key,
      });
    const { own, web, raw, quick } = await serve(t, start, {
      own: behind(limit('3600s')),
      web: behind(limit('3600s', 'k')),
      raw: behind(limit('3600s', 'k'), tcpProxy('app')),
      quick: behind(limit('0.05s')),
    });
    const kept = await hold(t, own);
    kept.write('GET / HTTP/1.1\r\nhost: h\r\n\r\n');
    t.regex(String(await once(kept, 'data')), /^HTTP\/1.1 200/);
    const statuses = [];
    for (const port of [own, own, web, raw, web, raw]) statuses.push(await statusOf(port));
    t.deepEqual(statuses, [200, 0, 200, 200, 0, 0]);
    for (let turn = 0; turn < 4; turn++) await until(async () => (await statusOf(quick)) === 200);
  });
}

export function bufferCases(test, start) {
  test('the buffer filter gives a whole body its length, and refuses a larger one', async (t) => {
    const route = (prefix, own) => ({
      match: { prefix },
      route: { cluster: 'app' },
      typed_per_filter_config: { buffer: typed('filters.http.buffer.v3.BufferPerRoute', own) },
    });
    const { port } = await serve(t, start, {
      port: http({
        filters: [httpFilter('buffer', 'Buffer', { max_request_bytes: 10 })],
        routes: [
          route('/off', { disabled: true }),
          route('/large', { buffer: { max_request_bytes: 300_000 } }),
        ],
      }),
    });
    const post = (path, ...lines) => ask(port, `POST ${path} HTTP/1.1`, lines);
    const chunked = (path, size) =>
      post(path, 'transfer-encoding: chunked', '', size.toString(16), 'x'.repeat(size), '0');
    const whole = (size) => ({ 'content-length': String(size), 'transfer-encoding': undefined });
    t.like(await chunked('/', 10), { status: 200, headers: whole(10) });
    t.like(await chunked('/large', 300_000), { status: 200, headers: whole(300_000) });
    t.like(await chunked('/off', 11), { status: 200, headers: { 'transfer-encoding': 'chunked' } });
    t.is((await chunked('/', 11)).status, 413);
    t.is((await post('/', 'content-length: 11', '', 'x'.repeat(7))).status, 413);
    t.is((await post('/', 'content-length: 10', '', 'x'.repeat(6))).status, 200);
    t.is(await statusOf(port), 200);
  });
}
