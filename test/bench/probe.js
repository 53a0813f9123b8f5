// Loaded into a measured sidecar. Each question gets the longest pause, and collection, since the last.
import { monitorEventLoopDelay, PerformanceObserver } from 'node:perf_hooks';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

const delays = monitorEventLoopDelay({ resolution: 1 });
let longestCollection = 0;
delays.enable();
new PerformanceObserver((list) => {
  for (const { duration } of list.getEntries())
    longestCollection = Math.max(longestCollection, duration);
}).observe({ entryTypes: ['gc'] });

function liveBytes() {
  setFlagsFromString('--expose-gc');
  const gc = runInNewContext('gc');
  // Buffers are freed a collection later than their owners.
  gc();
  gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

process.on('message', ({ collect }) => {
  const answer = { pause: delays.max / 1e6, collection: longestCollection };
  if (collect) answer.liveBytes = liveBytes();
  delays.reset();
  longestCollection = 0;
  // The monitor misses a pause that starts before its next tick.
  setTimeout(() => process.send(answer), 5);
});
process.channel.unref();
