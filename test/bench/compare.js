// Puts the same requests through each proxy in turn, round after round, and reports the medians.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CONTENDERS, startContender } from './contenders.js';
import { tryCommand } from './processes.js';
import { printTable, quantile } from './report.js';
import { flood, h2load, startOrigin } from './traffic.js';

const FIXED_RATE = 1000;
const FIXED_CONNECTIONS = 10;

async function saturate(proxy, traffic, folder, seconds) {
  const before = proxy.cpuMicroseconds();
  const { requests, rate } = await flood(proxy.port, traffic, folder, seconds);
  return { cpu: (proxy.cpuMicroseconds() - before) / requests, rate };
}

export async function pace(proxy, traffic, folder, seconds) {
  const log = join(folder, 'latencies.tsv');
  rmSync(log, { force: true });
  const before = proxy.cpuMicroseconds();
  await h2load(proxy.port, traffic, folder, [
    ...[`-c${FIXED_CONNECTIONS}`, `--rps=${FIXED_RATE / FIXED_CONNECTIONS}`],
    ...[`-D${seconds}`, `--log-file=${log}`],
  ]);
  const cpu = proxy.cpuMicroseconds() - before;
  const lines = readFileSync(log, 'utf8').trim().split('\n');
  const rows = lines.map((line) => line.split('\t'));
  // h2load logs 0 for a status line with no reason, which is how HAProxy passes on an HTTP/2 response.
  const failed = rows.find(([, status]) => status !== '200' && status !== '0');
  if (failed)
    throw new Error(`${proxy.name} failed a request at a fixed rate: "${failed.join(' ')}"`);
  const latencies = rows.map(([, , microseconds]) => Number(microseconds));
  return {
    pacedCpu: cpu / rows.length,
    p50: quantile(latencies, 0.5),
    p99: quantile(latencies, 0.99),
  };
}

/** Prints the table, and returns each proxy's CPU as a multiple of HAProxy's. */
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
  return Object.fromEntries(
    entries.map((entry) => [entry.contender.name, Number(ratio(entry, 'haproxy'))]),
  );
}

/**
 * `extras` names the families that take part, each with its addition to the plain configuration.
 * `traffic` has the `links` that `startContender` takes, `grpc` for unary calls, a body's `size`, `closes` for a
 * connection to each request, and any `contenders` in
 * place of the usual.
 */
export async function compare(extras, { folder, rounds, seconds, only }, given) {
  const traffic = { links: [{}, {}], ...given };
  for (const program of [traffic.links[0].h2 ? 'h2load' : 'wrk', 'nginx']) {
    if (tryCommand([program, '-v']) === null) throw new Error(`this benchmark needs ${program}`);
  }
  const paced = !traffic.size && !traffic.closes && tryCommand(['h2load', '--version']) !== null;
  const invited = (traffic.contenders ?? CONTENDERS).filter(
    ({ family, name }) => family in extras && RegExp(only ?? '', 'i').test(name),
  );
  const origin = await startOrigin(folder, traffic);
  const entries = [];
  for (const contender of invited.filter(({ version }) => version !== null)) {
    const proxy = await startContender(
      contender,
      folder,
      origin.port,
      extras[contender.family],
      traffic.links,
    );
    await saturate(proxy, traffic, folder, 2);
    entries.push({ contender, proxy, samples: [] });
  }
  for (let round = 0; round < rounds; round++) {
    for (const { proxy, samples } of round % 2 === 0 ? entries : entries.toReversed()) {
      const full = await saturate(proxy, traffic, folder, seconds);
      const memory = proxy.residentMegabytes();
      samples.push({
        ...full,
        memory,
        ...(paced ? await pace(proxy, traffic, folder, seconds) : {}),
      });
    }
  }
  for (const { proxy } of entries) await proxy.stop();
  await origin.stop();
  return report(
    entries,
    invited.filter(({ version }) => version === null),
  );
}
