import { syncBuiltinESMExports } from 'node:module';
import test from 'ava';
import nock from 'nock';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { newSpan } from '#sidecar/filters/tracing/span.js';
import { Telemetry } from '#sidecar/telemetry/traces/telemetry.js';
import { ManualClock } from '#support/manual-clock.js';
import { until } from '#support/wire.js';

const ENDPOINT = 'http://collector.test:4318';
const SPAN = newSpan('server', 'GET', 'b'.repeat(16), '', 1, 2, {});

nock.disableNetConnect();
// The exporter takes `request` by import(), which sees nock's only after this.
syncBuiltinESMExports();
// Shorter than the first back-off, so that only a Retry-After gets a second try.
process.env.OTEL_EXPORTER_OTLP_TIMEOUT = '700';
test.afterEach.always(() => nock.cleanAll());

function start() {
  const [clock, messages] = [new ManualClock(), []];
  const diagnostics = new Diagnostics((level, part, text) => messages.push(text));
  const env = { OTEL_BSP_MAX_QUEUE_SIZE: '20', OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '2' };
  const telemetry = new Telemetry('node', clock, diagnostics, env);
  telemetry.sendTo({ endpoint: ENDPOINT, protocol: 'http/protobuf', serviceName: 'shop' });
  const add = (count) => {
    for (let i = 0; i < count; i++) {
      telemetry.add({ id: 'a'.repeat(32), state: '', spans: [SPAN] });
      clock.advance(1);
    }
  };
  return { telemetry, messages, add, clock };
}

const exports = () => nock(ENDPOINT).persist().post('/v1/traces');
const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });

for (const [fault, arrange] of Object.entries({
  'is down': () => exports().replyWithError(refused),
  'answers 429': () => exports().reply(429, '', { 'retry-after': '60' }),
})) {
  test.serial(`a collector that ${fault} has its losses counted and logged once`, async (t) => {
    const { telemetry, messages, add, clock } = start();
    arrange();
    add(100);
    t.is(telemetry.dropped, 80);
    await until(() => (clock.advance(1), telemetry.dropped === 100));

    nock.cleanAll();
    exports().reply(200);
    add(2);
    await telemetry.close();
    t.like(telemetry, { exported: 2, dropped: 100 });
    t.is(messages.length, 2);
    t.regex(messages.join('\n'), /^spans are being dropped: .*\nthe collector takes spans again$/);
  });
}

test.serial(
  'a slow collector gets four exports at once, and the queue stays bounded',
  async (t) => {
    const { telemetry, add, clock } = start();
    const { promise, resolve } = withResolver();
    let requests = 0;
    exports().reply(() => (requests++, promise));
    add(1000);
    await until(() => requests === 4);
    t.like(telemetry, { exported: 0, dropped: 980 });
    resolve([200]);
    await until(() => (clock.advance(1), telemetry.exported === 20));
    t.is(requests, 10);
  },
);

function withResolver() {
  let resolve;
  const promise = new Promise((done) => (resolve = done));
  return { promise, resolve };
}
