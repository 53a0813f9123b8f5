import test from 'ava';
import fc from 'fast-check';
import { Timer } from '#sidecar/base/clock.js';
import { ManualClock } from '#support/manual-clock.js';

const TIMERS = 12;
const step = fc.tuple(
  fc.constantFrom('start', 'start', 'stop', 'cancel', 'advance'),
  fc.nat(TIMERS - 1),
  fc.integer({ min: 1, max: 50 }),
);

test('a timer fires exactly at its latest deadline, however it has been moved', (t) => {
  const property = fc.property(fc.array(step, { minLength: 50, maxLength: 200 }), (steps) => {
    const clock = new ManualClock();
    const due = Array(TIMERS).fill(Infinity);
    const fire = (index) => {
      t.is(clock.now, due[index]);
      due[index] = Infinity;
    };
    const timers = due.map((_, index) => new Timer(clock, { onTimer: () => fire(index) }));
    for (const [action, index, delay] of steps) {
      if (action === 'advance') {
        clock.advance(delay);
      } else {
        timers[index][action](delay);
        due[index] = action === 'start' ? clock.now + delay : Infinity;
      }
      t.true(Math.min(...due) > clock.now);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 50 });
});
