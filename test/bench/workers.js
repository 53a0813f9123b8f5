// The CPU of a request at one worker and at two, counted over all of the sidecar's processes.
import { readdirSync, readFileSync } from 'node:fs';
import { freePort } from '#support/origin.js';
import { pillionFile } from '#support/peer-configs.js';
import { PILLION } from './contenders.js';
import { LOAD_CORE, PROXY_CORE, runLoad, startServer } from './processes.js';
import { printTable, quantile } from './report.js';
import { startOrigin } from './traffic.js';

const TRAFFIC = { links: [{}, {}] };
const LIMITED = { filters: [{ rate_limit: { requests: 1e9, per: '1s', key: 'src' } }] };

/** The process and its children. */
function familyOf(pid) {
  const parentOf = (id) => {
    try {
      return Number(/PPid:\s*(\d+)/.exec(readFileSync(`/proc/${id}/status`, 'utf8'))[1]);
    } catch {
      return null;
    }
  };
  return [pid, ...readdirSync('/proc').filter((id) => /^\d+$/.test(id) && parentOf(id) === pid)];
}

function cpuMicroseconds(pid) {
  const tasks = `/proc/${pid}/task`;
  const times = readdirSync(tasks).map((id) => readFileSync(`${tasks}/${id}/schedstat`, 'utf8'));
  return times.reduce((sum, line) => sum + parseInt(line) / 1000, 0);
}

/** Pages that the processes share count once. */
function megabytes(pid) {
  return Number(/Pss:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1]) / 1024;
}

const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Each worker gets 64 requests in flight, so that its batches are as large as a lone process's. */
async function measure({ proxy, workers }, seconds) {
  const pids = familyOf(proxy.pid);
  const before = pids.map(cpuMicroseconds);
  const url = `http://127.0.0.1:${proxy.port}/api/items?page=2`;
  const output = await runLoad(['wrk', '-t1', `-c${64 * workers}`, `-d${seconds}s`, url]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`requests failed:\n${output}`);
  const requests = Number(/(\d+) requests in/.exec(output)[1]);
  const used = pids.map((pid, at) => (cpuMicroseconds(pid) - before[at]) / requests);
  return {
    cpu: sum(used),
    main: used[0],
    rate: requests / seconds,
    memory: sum(pids.map(megabytes)),
  };
}

async function compareCounts(extra, cores, origin, { folder, rounds, seconds }) {
  const entries = [];
  for (const workers of [1, 2]) {
    const port = await freePort();
    const file = pillionFile({ folder, port, origin: origin.port, extra, accepts: {}, calls: {} });
    const command = [...PILLION, 'run', '--admin', 'off', '--workers', workers, '--config', file];
    const entry = { workers, proxy: await startServer(cores, command, port), samples: [] };
    await fetch(`http://127.0.0.1:${port}`);
    await measure(entry, 2);
    entries.push(entry);
  }
  for (let round = 0; round < rounds; round++) {
    for (const entry of round % 2 === 0 ? entries : entries.toReversed())
      entry.samples.push(await measure(entry, seconds));
  }
  for (const { proxy } of entries) await proxy.stop();
  return entries.map(({ workers, samples }) => {
    const median = (read) => quantile(samples.map(read), 0.5);
    return [
      String(workers),
      median(({ cpu }) => cpu).toFixed(1),
      median(({ cpu }, round) => cpu / entries[0].samples[round].cpu).toFixed(2),
      workers === 1 ? '-' : median(({ main }) => main).toFixed(2),
      median(({ rate }) => rate).toFixed(0),
      median(({ memory }) => memory).toFixed(0),
    ];
  });
}

/** The workers share the proxy's core, as the load needs the other: this shows cost, and not scaling. */
export async function workers(options) {
  const cases = [
    ['Plain', {}, PROXY_CORE],
    ['With a rate limit', LIMITED, PROXY_CORE],
    ["Plain, on the load's core too", {}, `${LOAD_CORE},${PROXY_CORE}`],
  ].filter(([name]) => RegExp(options.only ?? '', 'i').test(name));
  const origin = await startOrigin(options.folder, TRAFFIC);
  const rows = [];
  for (const [name, extra, cores] of cases)
    for (const row of await compareCounts(extra, cores, origin, options)) rows.push([name, ...row]);
  await origin.stop();
  printTable(
    ['Listener', 'Workers', 'CPU µs', '× one', 'Of that, main', 'Requests/s', 'PSS MB'],
    rows,
  );
}
