// Measures the memory and fds of the sidecars' processes, and judges whether they are flat.
import { on } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';

const MB = 2 ** 20;
/** Room for code that is compiled late, and for queues that happen to be full. */
const LIVE_GROWTH = 4 * MB;
/** The allocators keep some of what the busiest moment took. */
const RESIDENT_GROWTH = 40 * MB;
/** Under load, and then at rest, where the connections to the collector and the control plane vary. */
const FD_GROWTH = 40;
const FD_REMAINDER = 8;

const countFds = (pid) => readdirSync(`/proc/${pid}/fd`).length;

export function residentBytes(pid) {
  return 1024 * /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
}

/** Each has a `name`, a `pid`, and the `child` whose output it prints to. */
export function processesOf({ sidecar, front, workerPids }) {
  return [
    { name: 'main', pid: sidecar.pid, child: sidecar },
    ...workerPids.map((pid, index) => ({ name: `worker ${index + 1}`, pid, child: sidecar })),
    { name: 'front', pid: front.pid, child: front },
  ];
}

/** Seconds that a process has used, with those of its children that have ended. */
export function cpuSeconds({ pid }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + ticks / 100, 0);
}

async function measureOne({ name, pid, child }) {
  const resident = residentBytes(pid);
  process.kill(pid, 'SIGURG');
  for await (const [text] of on(child, 'printed')) {
    const live = RegExp(`live bytes of ${pid}: (\\d+)`).exec(text)?.[1];
    if (live) return { name, live: Number(live), resident, fds: countFds(pid) };
  }
}

/** A sample has the figures of each process. */
export const measure = (mesh) => Promise.all(processesOf(mesh).map(measureOne));

const describeOne = ({ live, resident, fds }) =>
  `live ${(live / MB).toFixed(1)} MB, resident ${Math.round(resident / MB)} MB, ${fds} fds`;

export const describe = (sample) =>
  sample.map((figures) => `\n  ${figures.name}: ${describeOne(figures)}`).join('');

/** A leak raises the least of several samples, and a busy moment does not. */
function floorOf(samples, index) {
  const least = (key) => Math.min(...samples.map((sample) => sample[index][key]));
  return { live: least('live'), resident: least('resident'), fds: least('fds') };
}

/** The first quarter is for warming up. */
export function judgeGrowth(judge, samples) {
  const quarter = Math.ceil(samples.length / 4);
  for (const [index, { name }] of samples[0].entries()) {
    const early = floorOf(samples.slice(quarter, 2 * quarter), index);
    const late = floorOf(samples.slice(-quarter), index);
    const text = `${name}, second quarter: ${describeOne(early)}; last: ${describeOne(late)}`;
    console.log(text);
    if (late.live - early.live > LIVE_GROWTH) judge.fault('memory', text);
    if (late.resident - early.resident > RESIDENT_GROWTH) judge.fault('memory', text);
    if (late.fds - early.fds > FD_GROWTH) judge.fault('fds', text);
  }
}

export async function judgeRest(judge, mesh, before) {
  const returns = processesOf(mesh).map(({ name, pid }, index) => {
    const { fds } = before[index];
    const isBack = () => countFds(pid) <= fds + FD_REMAINDER;
    return judge.eventually('fds', `the fds of ${name} to return to ${fds}`, isBack);
  });
  await Promise.all(returns);
  console.log(`at rest:${describe(await measure(mesh))}`);
}
