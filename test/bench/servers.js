// What it costs to pick, add and delete a server, in a small cluster and in a large one.
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { Engine } from '#sidecar/runtime/engine.js';
import { NO_HASH } from '#sidecar/upstream/balance/balancer.js';
import { printTable, quantile } from './report.js';

const SIZES = [10, 10_000];
const PICKS = 200_000;
const CHANGES = 1000;
const CLUSTERS = {
  roundrobin: {},
  leastconn: { balance: 'leastconn' },
  random: { balance: 'random' },
  peak_ewma: { balance: 'peak_ewma' },
  hash: { balance: 'hash', hash: { keys: ['src'] } },
};

function server(index) {
  const name = `app/s${index}`;
  const address = `10.0.${index >> 8}.${index & 255}:80`;
  return { kind: 'server', name, spec: { name, address, weight: 1 + (index % 3) } };
}

async function microsecondsOf(count, work) {
  const start = performance.now();
  await work();
  return ((performance.now() - start) * 1000) / count;
}

async function measure(spec, size, rounds) {
  const engine = await Engine.create({ diagnostics: new Diagnostics(() => {}) });
  const apply = (put, remove = []) => engine.apply({ source: 'control', put, remove });
  await apply([
    { kind: 'cluster', name: 'app', spec: { name: 'app', ...spec } },
    ...Array.from({ length: size }, (_, index) => server(index)),
  ]);
  const cluster = engine.clusters.live('app');
  const pick = (turn) => {
    const picked = cluster.pick(spec.hash ? Math.imul(turn, 0x9e3779b1) >>> 2 : NO_HASH, null);
    picked.addLoad(1);
    picked.addLoad(-1);
  };
  const samples = [];
  for (let round = 0; round <= rounds; round++) {
    samples.push([
      await microsecondsOf(PICKS, () => {
        for (let turn = 0; turn < PICKS; turn++) pick(turn);
      }),
      // A pick follows each change, so that no balancer can put its work off.
      await microsecondsOf(CHANGES, async () => {
        for (let turn = 0; turn < CHANGES; turn++) {
          const added = server(size + turn);
          await apply([added]);
          pick(turn);
          await apply([], [added]);
          pick(turn);
        }
      }),
    ]);
  }
  await engine.close();
  return [0, 1].map((at) =>
    quantile(
      samples.slice(1).map((sample) => sample[at]),
      0.5,
    ),
  );
}

export async function manyServers({ rounds }) {
  const rows = [];
  for (const [name, spec] of Object.entries(CLUSTERS)) {
    const [small, large] = [
      await measure(spec, SIZES[0], rounds),
      await measure(spec, SIZES[1], rounds),
    ];
    rows.push([
      name,
      small[0].toFixed(2),
      large[0].toFixed(2),
      small[1].toFixed(0),
      large[1].toFixed(0),
    ]);
  }
  const heads = ['Pick', 'Add and delete'].flatMap((work) =>
    SIZES.map((size) => `${work}, ${size.toLocaleString('en')}`),
  );
  printTable(['Balance', ...heads], rows);
}
