// A real sidecar's readers, collectors and responders go just past its limits, and it serves on.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { join } from 'node:path';
import test from 'ava';
import { dial, listener, metric, startCappedSidecar, startFront, times } from '#support/capped.js';
import { startRaw } from '#support/checks.js';
import { clientOf, rowsOf } from '#support/cli.js';
import { scratchFolder } from '#support/files.js';
import { authority, SITE } from '#support/h3.js';
import { freePort, send, startOrigin } from '#support/origin.js';
import { eventually } from '#support/peers.js';
import { startSpanSink } from '#support/spans.js';
import { GET } from '#support/wire.js';

const KIB = 1024;
const MIB = 2 ** 20;

test('log datagrams', async (t) => {
  const udp = createSocket('udp4').bind(0, '127.0.0.1');
  t.teardown(() => udp.close());
  await once(udp, 'listening');
  const log = { format: 'a', targets: [{ address: `udp:127.0.0.1:${udp.address().port}` }] };
  // All are written in one turn of the loop, before any has been sent.
  const rules = [...times(1025, () => 'do-log'), 'set-log-level silent', 'return status 204'];
  const sidecar = await startFront(t, await startOrigin(t), { log, http_request: rules });
  t.is((await send(sidecar.port)).status, 204);
  t.is(await metric(sidecar, 'log_lines_dropped_total'), 1);
});

test('log records for a collector that does not answer', async (t) => {
  const collector = await startOrigin(t, () => {});
  const config = { listeners: [listener('in', { http_request: ['return status 204'] })] };
  const sidecar = await startCappedSidecar(t, config, [], 96, {
    OTEL_LOGS_EXPORTER: 'otlp',
    OTEL_EXPORTER_OTLP_LOGS_ENDPOINT: `http://${collector.address}`,
    OTEL_EXPORTER_OTLP_TIMEOUT: '60000',
    OTEL_BLRP_EXPORT_TIMEOUT: '60000',
  });
  const port = await sidecar.portOf('in');
  const ask = (count) =>
    dial(t, port)
      .write(`${GET.repeat(count - 1)}GET / HTTP/1.0\r\n\r\n`)
      .rest();
  const dropped = () => metric(sidecar, 'otlp_dropped_total{signal="logs"');
  await Promise.all([once(collector.server, 'request'), ask(1)]);
  await ask(2048);
  t.is(await dropped(), 0);
  await ask(1);
  t.is(await dropped(), 1);
});

test("a trace's steps, rules and attempts", async (t) => {
  const { spans, url } = await startSpanSink(t);
  const setting = (count) => times(count, () => 'set-header a b');
  const config = {
    settings: [{ name: 'global', tracing: { defaults: { filter_spans: true } } }],
    listeners: [
      listener('rules', { http_request: [...setting(16), 'return status 204'] }),
      listener('steps', {
        filters: times(66, (at) => ({
          name: `f${at}`,
          rules: { http_request: at < 65 ? setting(1) : ['return status 204'] },
        })),
      }),
      listener('attempts', { default_cluster: 'dead' }),
    ],
    clusters: [
      {
        name: 'dead',
        retry: {
          retries: 32,
          backoff: '1ms',
          max_backoff: '1ms',
          reconnect_delay: '1ms',
          budget: { per_second: 1000 },
        },
        servers: [{ name: 'a', address: `127.0.0.1:${await freePort()}` }],
      },
    ],
  };
  const env = {
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: url,
    OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
    OTEL_BSP_SCHEDULE_DELAY: '1',
  };
  const sidecar = await startCappedSidecar(t, config, [], 96, env);
  const names = ['rules', 'steps', 'attempts'];
  const idOf = (at) => String(at + 1).repeat(32);
  for (const [at, name] of names.entries())
    await send(await sidecar.portOf(name), {
      headers: { traceparent: `00-${idOf(at)}-${'1'.repeat(16)}-01` },
    });
  t.is(await metric(sidecar, 'cluster_retries_total'), 32);
  await sidecar.stop();
  const [INTERNAL, CLIENT] = [1, 3];
  const spansOf = (at, wanted) =>
    spans.filter(({ traceId, kind }) => traceId === idOf(at) && kind === wanted);
  t.like(spansOf(0, INTERNAL)[0], {
    attributes: { 'pillion.rules.tried': 17 },
    events: { length: 16 },
  });
  t.is(spansOf(1, INTERNAL).length, 64 + 1, 'and the step that ended it');
  t.is(spansOf(2, CLIENT).length, 32);
});

test("a check's reply, and a responder's", async (t) => {
  const server = async (name, size) => {
    const { address } = await startRaw(t, (socket) => socket.write('ok'.padStart(size, 'x')));
    return { name, address };
  };
  const responder = await startOrigin(t, ({ url }, response) =>
    response.end(Buffer.alloc(Number(url.slice(1)))),
  );
  const reasons = {
    [60 * KIB]: 'not an OCSP response',
    [60 * KIB + 1]: 'it is longer than 61440 bytes',
    [MIB]: 'it is longer than 61440 bytes',
    [MIB + 1]: 'the reply is longer than 1048576 bytes',
  };
  const secrets = Object.keys(reasons).map((size) => ({
    ...SITE,
    name: `s${size}`,
    ocsp: { update: true, issuer: authority.pem, responder: `http://${responder.address}/${size}` },
  }));
  const check = { interval: '1s', timeout: '60s', tcp: { rules: ['expect string ok'] } };
  const servers = [await server('at', 16 * KIB), await server('past', 16 * KIB + 1)];
  const path = join(scratchFolder(t), 'cli');
  const config = { secrets, clusters: [{ name: 'app', check, servers }] };
  const { printed } = await startCappedSidecar(t, config, ['--cli-socket', path]);
  for (const [size, reason] of Object.entries(reasons))
    t.regex((await printed(RegExp(`"s${size}" has no new response.*\n`)))[0], RegExp(reason));

  const verdictOf = async (name) => {
    let verdict;
    await eventually(async () => {
      const rows = rowsOf(await clientOf(path).ask('show stat'));
      return (verdict = /L7\w+/.exec(rows.find(({ svname }) => svname === name).check_status));
    });
    return verdict[0];
  };
  t.deepEqual([await verdictOf('at'), await verdictOf('past')], ['L7OK', 'L7RSP']);
});
