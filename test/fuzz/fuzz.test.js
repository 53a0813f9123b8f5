// Every fuzz target: briefly with a fixed seed, or for as long as main.js says.
import test from 'ava';
import { fuzz } from './harness.js';
import { TARGETS } from './targets/index.js';

const { seed = 1, seconds } = JSON.parse(process.env.FUZZ ?? '{}');

for (const [name, target] of Object.entries(TARGETS)) {
  test.serial(`fuzz ${name}`, async (t) => {
    const { runs, outcomes, growth, slowest } = await fuzz(t, name, target, { seed, seconds });
    // A target that no longer gets past its parser's door would pass without testing anything.
    for (const pattern of target.reaches)
      t.true(
        [...outcomes].some((outcome) => pattern.test(outcome)),
        `no input led to ${pattern}, only to ${[...outcomes].slice(0, 40).join('; ')}`,
      );
    if (seconds === undefined) return;
    t.log(`${runs} inputs, ${outcomes.size} outcomes, ${(growth / 2 ** 20).toFixed(1)} MiB kept`);
    const start = JSON.stringify(slowest.input.toString('latin1', 0, 300));
    if (slowest.time > 500) t.log(`${Math.round(slowest.time)} ms went to ${start}`);
  });
}
