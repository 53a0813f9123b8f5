// `npm run soak`: mixed traffic through real sidecars while things fail around them. See docs/reliability.md.
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidArgumentError, Option, program } from 'commander';
import { cpuSeconds, describe, judgeGrowth, judgeRest, measure, processesOf } from './gauges.js';
import { httpSession, rudeSession } from './http-clients.js';
import { Judge } from './judge.js';
import { Mesh } from './mesh.js';
import { grpcSession, webSocketSession } from './message-clients.js';
import { dice } from './payload.js';
import { burstAndCount, churn, failCollector, killServer } from './troubles.js';

const SAMPLES = 40;
const PLANTS = ['bytes', 'crossed', 'retries', 'peers', 'bursts', 'memory', 'fds'];
/** Each runs against every listener: its kind, how many at once, and one session of it. */
const CLIENTS = [
  ['h1', 4, (lane) => httpSession(lane, 'h1', ['prompt'])],
  ['h2', 1, (lane) => httpSession(lane, 'h2', ['prompt', 'prompt', 'prompt', 'slow', 'vanishing'])],
  ['unsteady', 1, (lane) => httpSession(lane, 'h1', ['slow', 'vanishing'])],
  ['dropped connections', 1, rudeSession],
  ['gRPC calls', 2, grpcSession],
  ['WebSockets', 2, webSocketSession],
];
const WAYS = { plain: '', secure: ' over TLS', front: " by Envoy's resources" };
const MUST_HAPPEN = [
  ...['h1', 'h2', 'gRPC calls', 'WebSockets'].flatMap((kind) =>
    Object.values(WAYS).map((way) => kind + way),
  ),
  ...['slow h1', 'slow h2', 'vanishing h1', 'vanishing h2', 'gRPC streams', 'large bodies'],
  ...['certificate rotations', 'server kills', 'control-plane outages', 'collector outages'],
  ...['sums at peers', 'bursts at the plain listener', 'bursts at the front listener'],
];

function parseMinutes(text) {
  if (!(Number(text) >= 1)) throw new InvalidArgumentError('It must be a number, at least 1.');
  return Number(text);
}

function lanesOf(mesh, seed) {
  const secure = { ca: mesh.authority.pem, servername: 'localhost' };
  const lanes = [churn, killServer, failCollector, burstAndCount].map((round) => ({ round }));
  for (const [listener, way] of Object.entries(WAYS)) {
    const target = { port: mesh.ports[listener], ...(listener === 'secure' && { secure }) };
    for (const [name, count, round] of CLIENTS) {
      const kind = name + way;
      for (let left = count; left > 0; left--) lanes.push({ kind, target, round });
    }
  }
  return lanes.map((lane, name) => ({ ...lane, name, serial: 0, roll: dice(`${seed} ${name}`) }));
}

async function soak(mesh, judge, { minutes, seed }) {
  await mesh.start();
  const before = await measure(mesh);
  console.log(`before the load:${describe(before)}`);
  const start = performance.now();
  const samples = [];
  let sampledAt = start;
  const running = () => samples.length < SAMPLES;
  const repeat = async (lane) => {
    while (running()) await lane.round(lane);
  };
  const sample = async () => {
    await sleep(Math.max(0, sampledAt + (minutes * 60_000) / SAMPLES - performance.now()));
    // What a burst takes would hide a leak, so its time does not count.
    await mesh.burst;
    sampledAt = performance.now();
    if (samples.push(await measure(mesh)) % 4) return;
    const seconds = Math.round((performance.now() - start) / 1000);
    console.log(
      `${seconds} s: ${judge.failures.length} failures to judge${describe(samples.at(-1))}`,
    );
  };
  const lanes = [...lanesOf(mesh, seed), { round: sample }];
  await Promise.all(lanes.map((lane) => repeat({ ...lane, mesh, judge, running })));

  const cores = (processes) => {
    const used = processes.reduce((sum, one) => sum + cpuSeconds(one), 0);
    return ((1000 * used) / (performance.now() - start)).toFixed(2);
  };
  const all = [process, ...mesh.children, ...mesh.workerPids.map((pid) => ({ pid }))];
  console.log(`cores used: ${cores(all)} in all, ${cores(processesOf(mesh))} by the sidecars`);
  const { failures, kills, shortages } = judge;
  writeFileSync(
    join(mesh.folder, 'failures.json'),
    JSON.stringify({ failures, kills, shortages }, null, 2),
  );
  judge.readJournal(mesh.journal);
  judgeGrowth(judge, samples);
  await judgeRest(judge, mesh, before);
  for (const what of MUST_HAPPEN) if (!judge.counts[what]) judge.fault('coverage', `no ${what}`);
  for (const sidecar of [mesh.front, mesh.sidecar]) {
    const code = await mesh.kill(sidecar, 'SIGTERM');
    if (code !== 0) judge.fault('recovery', `a sidecar left with ${code} on SIGTERM`);
  }
}

const options = program
  .name('npm run soak --')
  .option('--minutes <n>', 'how long the load lasts, without the bursts', parseMinutes, 20)
  .option('--seed <n>', 'decides the requests and the troubles', String(randomInt(1e6)))
  .addOption(new Option('--io <driver>').choices(['native', 'node']).default('native'))
  .addOption(
    new Option('--workers <n>', 'of the main sidecar').choices(['1', '2', '3']).default('2'),
  )
  .addOption(new Option('--plant <fault>', 'a fault that the soak must find').choices(PLANTS))
  .parse()
  .opts();
const folder = mkdtempSync(join(tmpdir(), 'pillion-soak-'));
console.log(
  `seed ${options.seed}, ${options.minutes} min, ${options.io} driver; logs in ${folder}`,
);
// Leaving by `exit` ends the other processes too.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(2));

const judge = new Judge();
await Promise.race([soak(new Mesh({ ...options, folder }, judge), judge, options), judge.aborted]);
const passed = judge.report();
if (passed) rmSync(folder, { recursive: true });
process.exit(passed ? 0 : 1);
