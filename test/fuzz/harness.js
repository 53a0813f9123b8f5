// Feeds a target mutated inputs, and watches for hangs and for memory that stays.
import { once } from 'node:events';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Worker } from 'node:worker_threads';
import { bytesOf, mutate, Random } from './mutate.js';

const MAX_CORPUS = 1000;
const MAX_KEPT_INPUT = 4096;
const MAX_OUTCOMES = 20_000;
const MAX_GROWTH = 32 << 20;

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function liveBytes() {
  // The first collection only schedules the release of buffers.
  collectGarbage();
  collectGarbage();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Returns a function that says which input is now being read. */
async function startWatchdog(t, label) {
  const state = new Int32Array(new SharedArrayBuffer(8));
  const copy = new Uint8Array(new SharedArrayBuffer(MAX_KEPT_INPUT));
  const worker = new Worker(new URL('watchdog.js', import.meta.url), {
    workerData: { label, state, copy },
  });
  t.teardown(() => worker.terminate());
  await once(worker, 'online');
  return (run, input) => {
    copy.set(input.subarray(0, copy.length));
    state.set([run, Math.min(input.length, copy.length)]);
  };
}

/**
 * A target has `seeds`, which are sound inputs; `words` and `separators` for the edits; `runs` for
 * the quick test; and `check(input, random)`, or `start(t)` that gives one. A check throws at a
 * fault, and otherwise names what came of the input. One with a new outcome is mutated further.
 */
export async function fuzz(t, name, target, { seed, seconds }) {
  const label = `${name}, seed ${seed}`;
  const check = target.check ?? (await target.start(t));
  const announce = await startWatchdog(t, label);
  const random = new Random(seed);
  const corpus = target.seeds.map(bytesOf);
  const outcomes = new Set();
  const before = seconds === undefined ? 0 : liveBytes();
  const deadline = performance.now() + seconds * 1000;
  let runs = 0;
  let slowest = { time: 0 };
  for (; seconds === undefined ? runs < target.runs : performance.now() < deadline; runs++) {
    const isSeed = runs < target.seeds.length;
    const input = isSeed ? corpus[runs] : mutate(corpus, target, random);
    announce(runs, input);
    const known = outcomes.size;
    const startedAt = performance.now();
    try {
      const found = await check(input, new Random(seed + runs));
      if (known < MAX_OUTCOMES) for (const outcome of found) outcomes.add(outcome);
    } catch (error) {
      const text = JSON.stringify(input.toString('latin1', 0, MAX_KEPT_INPUT));
      throw new Error(`${label}, input ${runs}: ${text}\n${error.stack ?? error.detail}`, {
        cause: error,
      });
    }
    const time = performance.now() - startedAt;
    if (time > slowest.time) slowest = { time, input };
    const hasRoom = corpus.length < MAX_CORPUS && input.length <= MAX_KEPT_INPUT;
    if (outcomes.size > known && !isSeed && hasRoom) corpus.push(Buffer.from(input));
  }
  const growth = seconds === undefined ? 0 : liveBytes() - before;
  if (growth > MAX_GROWTH) throw new Error(`${label}: ${growth} bytes stay after ${runs} inputs`);
  return { runs, outcomes, growth, slowest };
}
