// What Envoy's access logs say of a request's phases, of its bytes on the server's side, and of its cluster's name.
import { once } from 'node:events';
import net from 'node:net';
import { cluster, tcpProxy } from '../envoy.js';
import { listen, send, startOrigin } from '../origin.js';
import { logFile } from './logs.js';
import { ask, http, rbac, serve } from './rig.js';

const REPLY = 'HTTP/1.1 503 No\r\ncontent-length: 2\r\n\r\nab';
const WIRE = '%UPSTREAM_WIRE_BYTES_SENT% %UPSTREAM_WIRE_BYTES_RECEIVED%';
const POINTS = 'DS_RX_END US_TX_END US_RX_BEG DS_TX_BEG DS_TX_END US_TX_BEG US_RX_END'.split(' ');
const DIRECT = { match: { prefix: '/direct' }, direct_response: { status: 418 } };

/** It answers what ends in an empty line, and keeps the size of each such request. */
async function startCounter(t) {
  const sizes = [];
  const server = net.createServer((socket) => {
    let text = '';
    socket.on('error', () => {});
    socket.on('data', (bytes) => {
      text += bytes;
      if (!text.endsWith('\r\n\r\n')) return;
      sizes.push(text.length);
      text = '';
      socket.write(REPLY);
    });
  });
  return { sizes, port: (await listen(t, server)).port };
}

export function phaseCases(test, start) {
  test("a log's expressions read metadata, trailers and the connection's id", async (t) => {
    const expressions = [
      "metadata.filter_metadata['envoy.filters.http.rbac'].enforced_engine_result",
      "'envoy.filters.http.jwt_authn' in metadata.filter_metadata",
      "response.trailers['x-sum']",
      'connection.id >= 0u',
      'connection.id',
    ];
    const log = logFile(
      t,
      `${expressions.map((text) => `%CEL(${text})%`).join(' ')} %CONNECTION_ID%`,
    );
    const origin = await startOrigin(t, (_, response) => {
      response.write('a');
      response.addTrailers({ 'x-sum': '7' });
      response.end();
    });
    const trailers = { enable_trailers: true };
    const clusters = [cluster('c', [origin.port], { http_protocol_options: trailers })];
    const listener = http({
      routes: [{ match: { prefix: '/' }, route: { cluster: 'c' } }],
      filters: [rbac('ALLOW')],
      http_protocol_options: trailers,
      access_log: [log.entry],
    });
    const { web } = await serve(t, start, { web: listener }, { clusters });
    await send(web);
    t.regex((await log.lines(1))[0], /^allowed false 7 true (\d+) \1$/);
  });

  test("a log counts the bytes of each of a stream's attempts, and no other's", async (t) => {
    const { sizes, port } = await startCounter(t);
    const log = logFile(t, `${WIRE} %UPSTREAM_CLUSTER% %UPSTREAM_CLUSTER_RAW%`);
    const access_log = [log.entry];
    const retry_policy = { retry_on: '5xx', num_retries: 1 };
    const routes = [
      DIRECT,
      { match: { prefix: '/again' }, route: { cluster: 'c', retry_policy } },
      { match: { prefix: '/' }, route: { cluster: 'c' } },
    ];
    const proxy = tcpProxy('c');
    Object.assign(proxy.typed_config, { access_log });
    const listeners = {
      web: http({ routes, access_log }),
      raw: { filter_chains: [{ filters: [proxy] }] },
    };
    const clusters = [cluster('c', [port], { alt_stat_name: 'out|80:a=b;' })];
    const { web, raw } = await serve(t, start, listeners, { clusters });
    for (const [index, path] of ['/', '/longer', '/again', '/direct'].entries()) {
      await ask(web, path);
      await log.lines(index + 1);
    }
    const client = net.connect(raw, '127.0.0.1');
    client.write('hello\r\n\r\n');
    await once(client, 'data');
    client.end();
    t.deepEqual(await log.lines(5), [
      `${sizes[0]} ${REPLY.length} out|80:a=b; c`,
      `${sizes[1]} ${REPLY.length} out|80:a=b; c`,
      `${sizes[2] + sizes[3]} ${2 * REPLY.length} out|80:a=b; c`,
      '0 0 - -',
      `9 ${REPLY.length} out|80:a=b; c`,
    ]);
  });

  test("a log has the times of a request's phases, in their order", async (t) => {
    const since = POINTS.map((point) => `%COMMON_DURATION(DS_RX_BEG:${point}:us)%`);
    const others =
      '%REQUEST_DURATION% %REQUEST_TX_DURATION% %COMMON_DURATION(DS_TX_END:DS_RX_BEG)%';
    const log = logFile(t, `${since.join(' ')} ${others}`);
    let onHead;
    const headCame = new Promise((resolve) => (onHead = resolve));
    const server = net.createServer((socket) => {
      socket.on('error', () => {});
      socket.on('data', (bytes) => (bytes.includes('\r\n\r\n') ? onHead() : socket.write(REPLY)));
    });
    const clusters = [cluster('c', [(await listen(t, server)).port])];
    const routes = [DIRECT, { match: { prefix: '/' }, route: { cluster: 'c' } }];
    const listener = http({ routes, access_log: [log.entry] });
    const { web } = await serve(t, start, { web: listener }, { clusters });
    const client = net.connect(web, '127.0.0.1').resume();
    t.teardown(() => client.destroy());
    client.write('POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\n\r\n');
    await headCame;
    client.write('x');
    const [line] = await log.lines(1);
    t.regex(line, /^(\d+ ){9}-$/);
    const times = line.split(' ').map(Number);
    const [received, sent, answered, headSent, ended, begun, serverEnded, ...whole] = times;
    const order = [begun, received, sent, answered, headSent, ended];
    t.deepEqual(
      order,
      order.toSorted((a, b) => a - b),
    );
    t.true(begun < received && sent < answered && answered <= serverEnded);
    t.deepEqual(whole.slice(0, 2), [Math.floor(received / 1000), Math.floor(sent / 1000)]);

    await ask(web, '/direct');
    t.regex((await log.lines(2))[1], /^\d+ - - \d+ \d+ - - \d+ - /);
  });
}
