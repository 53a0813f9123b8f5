// Bursts that take a sidecar past what its memory limit allows, and what must hold after each.
import { once } from 'node:events';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { send } from '#support/origin.js';
import { processesOf, residentBytes } from './gauges.js';
import { MEMORY_LIMIT } from './mesh.js';

/** No load is shed below this, so no failure is excused. */
const CALM = 0.75 * MEMORY_LIMIT;
const MAX_CONNECTIONS = 400;
const STREAMS_PER_CONNECTION = 60;
/** Enough that each worker is likely to have one. */
const FIRST_CONNECTIONS = 10;
/** The longest wait for a connection's responses, which do not come while it is in the backlog. */
const ROUND = 3000;
/** On a new connection each, so that every worker is likely to get some. */
const PROBES = 12;

const isCalm = (mesh) => processesOf(mesh).every(({ pid }) => residentBytes(pid) < CALM);

/** Opens downloads that nobody reads until one is refused. `onRound` runs between connections. */
async function flood(port, roll, onRound) {
  const sessions = [];
  let refused = false;
  const download = async (session) => {
    if (session.destroyed || session.closed) return;
    const stream = session.request({ ':path': '/h2/flood' }).on('error', () => {});
    stream.on('response', (headers) => (refused ||= headers[':status'] === 503));
    return once(stream, 'response');
  };
  while (!refused && sessions.length < MAX_CONNECTIONS) {
    const session = http2.connect(`http://127.0.0.1:${port}`, {
      settings: { initialWindowSize: 0 },
    });
    sessions.push(session.on('error', () => {}));
    const heads = Array.from({ length: STREAMS_PER_CONNECTION }, () => download(session));
    // New connections wait in the backlog once it refuses, so only an older one can hear of that.
    heads.push(...sessions.slice(0, FIRST_CONNECTIONS).map(download));
    await Promise.race([Promise.allSettled(heads), sleep(ROUND)]);
    onRound();
  }
  await sleep(roll(2000));
  for (const session of sessions) session.destroy();
  return refused;
}

async function serves(port) {
  const answers = await Promise.all(Array.from({ length: PROBES }, () => send(port)));
  return answers.every(({ status }) => status === 200);
}

export async function burst({ mesh, judge, roll }, listener) {
  const shortage = { from: performance.now(), until: Infinity };
  judge.shortages.push(shortage);
  let calm = true;
  const refused = await flood(mesh.ports[listener], roll, () => {
    calm &&= isCalm(mesh);
    if (calm) shortage.from = performance.now();
  });
  if (refused) judge.count(`bursts at the ${listener} listener`);
  else judge.fault('bursts', `a burst at the ${listener} listener was never refused`);
  await judge.eventually('bursts', 'memory to come back', () => isCalm(mesh));
  for (const port of [mesh.ports.plain, mesh.ports.front])
    await judge.eventually('bursts', 'requests to be served again', () => serves(port));
  shortage.until = performance.now();
  judge.count('seconds of short memory', Math.ceil((shortage.until - shortage.from) / 1000));
  for (const port of [mesh.ports.admin, mesh.ports.frontAdmin]) {
    const { status } = await send(port, { path: '/live' });
    if (status !== 200) judge.fault('bursts', `/live gave ${status} after a burst`);
  }
}
