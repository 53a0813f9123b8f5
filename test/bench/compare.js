// Puts the same requests through each proxy in turn, round after round, and reports the medians.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CONTENDERS, startContender, startSmallOrigin } from './contenders.js';
import { runLoad, tryCommand } from './processes.js';
import { printTable, quantile } from './report.js';

const CONNECTIONS = 64;
const FIXED_RATE = 1000;
const FIXED_CONNECTIONS = 10;

async function saturate(proxy, seconds) {
  const before = proxy.cpuMicroseconds();
  const url = `http://127.0.0.1:${proxy.port}/api/items?page=2`;
  const output = await runLoad(['wrk', '-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, url]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`requests failed:\n${output}`);
  const requests = Number(/(\d+) requests in/.exec(output)[1]);
  const rate = Number(/Requests\/sec:\s*([\d.]+)/.exec(output)[1]);
  return { cpu: (proxy.cpuMicroseconds() - before) / requests, rate };
}

async function pace(proxy, seconds, folder) {
  const log = join(folder, 'latencies.tsv');
  rmSync(log, { force: true });
  const before = proxy.cpuMicroseconds();
  await runLoad([
    ...['h2load', '--h1', `-c${FIXED_CONNECTIONS}`, `--rps=${FIXED_RATE / FIXED_CONNECTIONS}`],
    ...[`-D${seconds}`, `--log-file=${log}`, `http://127.0.0.1:${proxy.port}/api/items?page=2`],
  ]);
  const cpu = proxy.cpuMicroseconds() - before;
  const lines = readFileSync(log, 'utf8').trim().split('\n');
  const rows = lines.map((line) => line.split('\t'));
  if (rows.some(([, status]) => status !== '200'))
    throw new Error('requests failed at a fixed rate');
  const latencies = rows.map(([, , microseconds]) => Number(microseconds));
  return {
    pacedCpu: cpu / rows.length,
    p50: quantile(latencies, 0.5),
    p99: quantile(latencies, 0.99),
  };
}

function report(entries, absent) {
  const median = (entry, key) => {
    const values = entry.samples.map((sample) => sample[key]);
    return values.includes(undefined) ? undefined : quantile(values, 0.5);
  };
  // Ratios are taken within each round, which cancels a machine's slow drift.
  const ratio = (entry, family) => {
    const other = entries.find(({ contender }) => contender.family === family);
    const ratios = other?.samples.map((sample, round) => entry.samples[round].cpu / sample.cpu);
    return ratios && quantile(ratios, 0.5).toFixed(2);
  };
  printTable(
    [
      'Proxy',
      'CPU µs',
      '× HAProxy',
      '× Envoy',
      'Requests/s',
      'Paced CPU µs',
      'p50 µs',
      'p99 µs',
      'RSS MB',
    ],
    [
      ...entries.map((entry) => [
        entry.contender.name,
        median(entry, 'cpu').toFixed(1),
        ratio(entry, 'haproxy'),
        ratio(entry, 'envoy'),
        ...['rate', 'pacedCpu', 'p50', 'p99', 'memory'].map((key) =>
          median(entry, key)?.toFixed(0),
        ),
      ]),
      ...absent.map(({ name }) => [name, 'absent']),
    ],
  );
}

/** `extras` names the families that take part, each with its addition to the plain configuration. */
export async function compare(extras, { folder, rounds, seconds }) {
  for (const program of ['wrk', 'nginx']) {
    if (tryCommand([program, '-v']) === null) throw new Error(`this benchmark needs ${program}`);
  }
  const paced = tryCommand(['h2load', '--version']) !== null;
  if (!paced) console.log('h2load is absent, so nothing is measured at a fixed rate.\n');
  const invited = CONTENDERS.filter(({ family }) => family in extras);
  const origin = await startSmallOrigin(folder);
  const entries = [];
  for (const contender of invited.filter(({ version }) => version !== null)) {
    const proxy = await startContender(contender, folder, origin.port, extras[contender.family]);
    await saturate(proxy, 2);
    entries.push({ contender, proxy, samples: [] });
  }
  for (let round = 0; round < rounds; round++) {
    for (const { proxy, samples } of round % 2 === 0 ? entries : entries.toReversed()) {
      const full = await saturate(proxy, seconds);
      const memory = proxy.residentMegabytes();
      samples.push({ ...full, memory, ...(paced ? await pace(proxy, seconds, folder) : {}) });
    }
  }
  for (const { proxy } of entries) await proxy.stop();
  await origin.stop();
  report(
    entries,
    invited.filter(({ version }) => version === null),
  );
}
