// Measures the sidecar's memory and fds, and judges whether they are flat.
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

export const countFds = ({ pid }) => readdirSync(`/proc/${pid}/fd`).length;

/** Seconds that a process has used, with those of its children that have ended. */
export function cpuSeconds({ pid }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + ticks / 100, 0);
}

export async function measure(sidecar) {
  const status = readFileSync(`/proc/${sidecar.pid}/status`, 'utf8');
  const resident = 1024 * /VmRSS:\s+(\d+)/.exec(status)[1];
  sidecar.kill('SIGURG');
  for await (const [text] of on(sidecar, 'printed')) {
    const live = /live bytes: (\d+)/.exec(text)?.[1];
    if (live) return { live: Number(live), resident, fds: countFds(sidecar) };
  }
}

export const describe = ({ live, resident, fds }) =>
  `live ${(live / MB).toFixed(1)} MB, resident ${Math.round(resident / MB)} MB, ${fds} fds`;

/** A leak raises the least of several samples, and a busy moment does not. */
function floorOf(samples) {
  const least = (key) => Math.min(...samples.map((sample) => sample[key]));
  return { live: least('live'), resident: least('resident'), fds: least('fds') };
}

/** The first quarter is for warming up. */
export function judgeGrowth(judge, samples) {
  const quarter = Math.ceil(samples.length / 4);
  const early = floorOf(samples.slice(quarter, 2 * quarter));
  const late = floorOf(samples.slice(-quarter));
  const text = `second quarter: ${describe(early)}; last: ${describe(late)}`;
  console.log(text);
  if (late.live - early.live > LIVE_GROWTH) judge.fault('memory', text);
  if (late.resident - early.resident > RESIDENT_GROWTH) judge.fault('memory', text);
  if (late.fds - early.fds > FD_GROWTH) judge.fault('fds', text);
}

export async function judgeRest(judge, sidecar, before) {
  const isBack = () => countFds(sidecar) <= before.fds + FD_REMAINDER;
  await judge.eventually('fds', `the fds to return to ${before.fds}`, isBack);
  console.log(`at rest: ${describe(await measure(sidecar))}`);
}
