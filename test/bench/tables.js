// What stick tables cost in memory, and for each request.
import { once } from 'node:events';
import net from 'node:net';
import { Engine } from '#sidecar/runtime/engine.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { printTable, quantile } from './report.js';

const KEYS = 1_000_000;
const REQUEST = 'GET / HTTP/1.1\r\nhost: a\r\n\r\n';
const DEPTH = 200;
const BATCH = REQUEST.repeat(DEPTH);
const BATCHES = 250;
const ANSWER = 'return status 204';
const RULES = {
  'No tracking': [ANSWER],
  'One key': ['track-sc0 src table t', ANSWER],
  'Any of 1,000,000 keys': [`track-sc0 rand(${KEYS}) table t`, ANSWER],
};

/** Requests are pipelined and answered by a rule, so that the kernel's noise does not hide a microsecond. */
async function microsecondsAt(port) {
  const socket = net.connect(port, '127.0.0.1').setNoDelay();
  socket.write(REQUEST);
  const [{ length: size }] = await once(socket, 'data');
  const start = process.cpuUsage();
  for (let batch = 0; batch < BATCHES; batch++) {
    socket.write(BATCH);
    for (let left = DEPTH * size; left > 0;) left -= (await once(socket, 'data'))[0].length;
  }
  const { user, system } = process.cpuUsage(start);
  socket.destroy();
  return (user + system) / (DEPTH * BATCHES);
}

export async function tables({ rounds }) {
  const engine = await Engine.create({ diagnostics: new Diagnostics(() => {}) });
  const put = (kind, spec) =>
    engine.apply({ source: 'control', put: [{ kind, name: spec.name, spec }] });
  await put('stickTable', { name: 'warm-up' });
  const before = process.memoryUsage.rss();
  await put('stickTable', {
    name: 't',
    keyType: 'ipv4',
    size: KEYS,
    expire: 3_600_000,
    store: ['http_req_rate(10s)'],
  });
  const table = engine.shared.tables.get('t');
  for (let key = 0; key < KEYS; key++)
    table.columns[0].add(table.obtain(key), 0, 1, engine.clock.now);
  const megabytes = (process.memoryUsage.rss() - before) / 2 ** 20;
  console.log(
    `${table.count} IPv4 keys with one rate add ${megabytes.toFixed(0)} MB of resident memory.\n`,
  );

  const cases = Object.entries(RULES).map(([title, httpRequest], index) => ({
    title,
    httpRequest,
    name: `in${index}`,
    samples: [],
  }));
  for (const { name, httpRequest } of cases)
    await put('listener', { name, binds: [{ address: '127.0.0.1:0' }], httpRequest });
  for (let round = 0; round <= rounds; round++)
    for (const { name, samples } of cases)
      samples.push(await microsecondsAt(engine.listeners.addresses(name)[0].port));
  await engine.close();
  const median = (values) => quantile(values.slice(1), 0.5).toFixed(2);
  printTable(
    ['Tracked', 'CPU µs', 'Added µs'],
    cases.map(({ title, samples }) => [
      title,
      median(samples),
      median(samples.map((one, round) => one - cases[0].samples[round])),
    ]),
  );
}
