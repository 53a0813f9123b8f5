// What meshes commonly patch into Envoy's resources. `start` runs the proxy that must take it.
import { readFileSync } from 'node:fs';
import net from 'node:net';
import { cluster, httpFilter, typed } from '../envoy.js';
import { startOrigin } from '../origin.js';
import { until } from '../wire.js';
import { connectionLimitCases, bufferCases } from './intake.js';
import { localReplyCases } from './local-replies.js';
import { ask, http, serve } from './rig.js';

const add = (key, value, append_action) => ({ append: { header: { key, value }, append_action } });

function mutationCases(test, start) {
  test("header mutations run in order: the filter's, the route's, and the virtual host's", async (t) => {
    const marks = (value) => ({
      typed_per_filter_config: {
        header_mutation: typed('filters.http.header_mutation.v3.HeaderMutationPerRoute', {
          mutations: { request_mutations: [add('x-by', value)] },
        }),
      },
    });
    const mutations = {
      request_mutations: [
        add('x-by', 'filter'),
        add('x-copy', '%REQ(x-secret)%', 'OVERWRITE_IF_EXISTS_OR_ADD'),
        { remove: 'X-Secret' },
      ],
      response_mutations: [
        { remove: 'x-envoy-upstream-service-time' },
        add('x-last', 'filter', 'OVERWRITE_IF_EXISTS_OR_ADD'),
      ],
    };
    const response_headers_to_add = [{ header: { key: 'x-last', value: 'route' } }];
    const listener = (most_specific_header_mutations_wins) =>
      http({
        filters: [
          httpFilter('header_mutation', 'HeaderMutation', {
            mutations,
            most_specific_header_mutations_wins,
          }),
        ],
        host: marks('host'),
        routes: [
          {
            match: { prefix: '/own' },
            route: { cluster: 'app' },
            response_headers_to_add,
            ...marks('route'),
          },
          { match: { prefix: '/direct' }, direct_response: { status: 418 } },
        ],
      });
    const { usual, reversed } = await serve(t, start, {
      usual: listener(false),
      reversed: listener(true),
    });
    const { headers, field } = await ask(usual, '/own', ['x-secret: s', 'x-copy: forged']);
    t.like(headers, { 'x-by': 'filter, route, host', 'x-copy': 's', 'x-secret': undefined });
    t.deepEqual([field('x-last'), field('x-envoy-upstream-service-time')], ['filter', undefined]);
    t.is((await ask(usual)).headers['x-by'], 'filter, host');
    t.is((await ask(reversed, '/own')).headers['x-by'], 'filter, host, route');
    t.is((await ask(usual, '/direct')).field('x-last'), 'filter');
  });
}

function compressorCases(test, start) {
  test('a compressor takes its settings in the older form and the newer, and can spare tagged responses', async (t) => {
    const pages = await startOrigin(t, ({ url }, response) => {
      response.setHeader('content-type', 'a/b');
      if (url === '/tagged') response.setHeader('etag', '"1"');
      response.end('x'.repeat(url === '/short' ? 50 : 500));
    });
    const compressor_library = {
      name: 'gzip',
      typed_config: typed('compression.gzip.compressor.v3.Gzip'),
    };
    const listener = (fields) =>
      http({
        filters: [httpFilter('compressor', 'Compressor', { compressor_library, ...fields })],
        routes: [{ match: { prefix: '/' }, route: { cluster: 'pages' } }],
      });
    const off = { default_value: false, runtime_key: 'off' };
    const older = { content_length: 100, content_type: ['a/b'], disable_on_etag_header: true };
    const newer = {
      runtime_enabled: off,
      request_direction_config: { common_config: { enabled: off } },
      response_direction_config: {
        common_config: { min_content_length: 100, content_type: ['a/b'] },
        disable_on_etag_header: true,
      },
    };
    const ports = await serve(
      t,
      start,
      {
        older: listener(older),
        newer: listener(newer),
        off: listener({ ...older, runtime_enabled: off }),
      },
      { clusters: [cluster('pages', [pages.port])] },
    );
    const codingOf = async (port, path) =>
      (await ask(port, path, ['accept-encoding: gzip'])).field('content-encoding');
    for (const port of [ports.older, ports.newer]) {
      t.is(await codingOf(port, '/'), 'gzip');
      t.is(await codingOf(port, '/short'), undefined);
      t.is(await codingOf(port, '/tagged'), undefined);
    }
    t.is(await codingOf(ports.off, '/'), undefined);
  });
}

/** The seconds on the keepalive timer, which is the kernel's timer 2, of a connection that this port has accepted. */
function keepaliveLeft(port) {
  const local = port.toString(16).toUpperCase().padStart(4, '0');
  const row = RegExp(`: 0100007F:${local} \\S+ 01 \\S+ 02:(\\w+)`);
  const ticks = row.exec(readFileSync('/proc/net/tcp', 'utf8'))?.[1];
  return ticks && parseInt(ticks, 16) / 100;
}

function connectionCases(test, start) {
  test("a listener's socket options turn keepalive on for its connections", async (t) => {
    const socket_options = [
      { level: 1, name: 9, int_value: 1, description: 'keepalive' },
      { level: 6, name: 4, int_value: 600, state: 'STATE_LISTENING' },
    ];
    const { probed } = await serve(t, start, { probed: { ...http(), socket_options } });
    const socket = net.connect(probed, '127.0.0.1');
    t.teardown(() => socket.destroy());
    await until(() => keepaliveLeft(probed) !== undefined);
    const seconds = keepaliveLeft(probed);
    t.true(seconds > 300 && seconds <= 600, `the first probe is due in ${seconds} s`);
  });

  test('closing connections on a failure of health is accepted where nothing judges health', async (t) => {
    const app = await startOrigin(t);
    const routes = [{ match: { prefix: '/' }, route: { cluster: 'closing' } }];
    const clusters = [
      cluster('closing', [app.port], { close_connections_on_host_health_failure: true }),
    ];
    const { port } = await serve(t, start, { port: http({ routes }) }, { clusters });
    t.is((await ask(port)).status, 200);
  });

  test('trailers for a cluster, and rate limit actions that no filter uses, are accepted', async (t) => {
    const app = await startOrigin(t);
    const rate_limits = [{ actions: [{ remote_address: {} }] }];
    const routes = [{ match: { prefix: '/' }, route: { cluster: 'trailing', rate_limits } }];
    const clusters = [
      cluster('trailing', [app.port], { http_protocol_options: { enable_trailers: true } }),
    ];
    const { port } = await serve(
      t,
      start,
      { port: http({ host: { rate_limits }, routes }) },
      { clusters },
    );
    t.is((await ask(port)).status, 200);
  });
}

function viaCases(test, start) {
  test('via is added to what a request and a response have', async (t) => {
    const relay = await startOrigin(t, (_request, response) =>
      response.setHeader('via', '1.1 far').end(),
    );
    const routes = [
      { match: { prefix: '/relay' }, route: { cluster: 'relay' } },
      { match: { prefix: '/direct' }, direct_response: { status: 418 } },
    ];
    const clusters = [cluster('relay', [relay.port])];
    const { port } = await serve(t, start, { port: http({ via: 'mesh', routes }) }, { clusters });
    t.is((await ask(port)).headers.via, 'mesh');
    t.is((await ask(port, '/', ['via: 1.1 a', 'via: 1.1 b'])).headers.via, '1.1 a,1.1 b, mesh');
    t.is((await ask(port, '/relay')).field('via'), '1.1 far, mesh');
    t.is((await ask(port, '/direct')).field('via'), 'mesh');
  });
}

export function patchCases(test, start) {
  viaCases(test, start);
  localReplyCases(test, start);
  bufferCases(test, start);
  connectionLimitCases(test, start);
  mutationCases(test, start);
  compressorCases(test, start);
  connectionCases(test, start);
}
