// `npm run soak`: mixed traffic through a real sidecar while things fail around it. See docs/reliability.md.
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidArgumentError, Option, program } from 'commander';
import { cpuSeconds, describe, judgeGrowth, judgeRest, measure } from './gauges.js';
import { httpSession, rudeSession } from './http-clients.js';
import { Judge } from './judge.js';
import { Mesh } from './mesh.js';
import { grpcSession, webSocketSession } from './message-clients.js';
import { dice } from './payload.js';
import { churn, failCollector, killServer } from './troubles.js';

const SAMPLES = 40;
const PLANTS = ['bytes', 'crossed', 'retries', 'memory', 'fds'];
/** Each runs against both listeners: its kind, how many at once, and one session of it. */
const CLIENTS = [
  ['h1', 4, (lane) => httpSession(lane, 'h1', ['prompt'])],
  ['h2', 1, (lane) => httpSession(lane, 'h2', ['prompt', 'prompt', 'prompt', 'slow', 'vanishing'])],
  ['unsteady', 1, (lane) => httpSession(lane, 'h1', ['slow', 'vanishing'])],
  ['dropped connections', 1, rudeSession],
  ['gRPC calls', 2, grpcSession],
  ['WebSockets', 2, webSocketSession],
];
const MUST_HAPPEN = [
  ...['h1', 'h2', 'gRPC calls', 'WebSockets'].flatMap((kind) => [kind, `${kind} over TLS`]),
  ...['slow h1', 'slow h2', 'vanishing h1', 'vanishing h2', 'gRPC streams', 'large bodies'],
  ...['certificate rotations', 'server kills', 'control-plane outages', 'collector outages'],
];

function parseMinutes(text) {
  if (!(Number(text) >= 1)) throw new InvalidArgumentError('It must be a number, at least 1.');
  return Number(text);
}

function lanesOf(mesh, seed) {
  const secure = { ca: mesh.authority.pem, servername: 'localhost' };
  const targets = [{ port: mesh.ports.plain }, { port: mesh.ports.secure, secure }];
  const lanes = [churn, killServer, failCollector].map((round) => ({ round }));
  for (const target of targets) {
    for (const [name, count, round] of CLIENTS) {
      const kind = target.secure ? `${name} over TLS` : name;
      for (let left = count; left > 0; left--) lanes.push({ kind, target, round });
    }
  }
  return lanes.map((lane, name) => ({ ...lane, name, serial: 0, roll: dice(`${seed} ${name}`) }));
}

async function soak(mesh, judge, { minutes, seed }) {
  await mesh.start();
  const { sidecar } = mesh;
  const before = await measure(sidecar);
  console.log(`before the load: ${describe(before)}`);
  const start = performance.now();
  const samples = [];
  const running = () => samples.length < SAMPLES;
  const repeat = async (lane) => {
    while (running()) await lane.round(lane);
  };
  const sample = async () => {
    const due = start + ((samples.length + 1) * minutes * 60_000) / SAMPLES;
    await sleep(Math.max(0, due - performance.now()));
    if (samples.push(await measure(sidecar)) % 2) return;
    const seconds = Math.round((performance.now() - start) / 1000);
    console.log(
      `${seconds} s: ${describe(samples.at(-1))}, ${judge.failures.length} failures to judge`,
    );
  };
  const lanes = [...lanesOf(mesh, seed), { round: sample }];
  await Promise.all(lanes.map((lane) => repeat({ ...lane, mesh, judge, running })));

  const cores = (used) => ((1000 * used) / (performance.now() - start)).toFixed(2);
  const all = [process, ...mesh.children].reduce((sum, one) => sum + cpuSeconds(one), 0);
  console.log(`cores used: ${cores(all)} in all, ${cores(cpuSeconds(sidecar))} by the sidecar`);
  const { failures, kills } = judge;
  writeFileSync(join(mesh.folder, 'failures.json'), JSON.stringify({ failures, kills }, null, 2));
  judge.readJournal(mesh.journal);
  judgeGrowth(judge, samples);
  await judgeRest(judge, sidecar, before);
  for (const what of MUST_HAPPEN) if (!judge.counts[what]) judge.fault('coverage', `no ${what}`);
  const code = await mesh.kill(sidecar, 'SIGTERM');
  if (code !== 0) judge.fault('recovery', `the sidecar left with ${code} on SIGTERM`);
}

const options = program
  .name('npm run soak --')
  .option('--minutes <n>', 'how long the load lasts', parseMinutes, 20)
  .option('--seed <n>', 'decides the requests and the troubles', String(randomInt(1e6)))
  .addOption(new Option('--io <driver>').choices(['native', 'node']).default('native'))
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
