// Loaded into a measured sidecar. Each question gets the longest pause, and collection, since the last.
import { monitorEventLoopDelay, PerformanceObserver } from 'node:perf_hooks';

const delays = monitorEventLoopDelay({ resolution: 1 });
let longestCollection = 0;
delays.enable();
new PerformanceObserver((list) => {
  for (const { duration } of list.getEntries())
    longestCollection = Math.max(longestCollection, duration);
}).observe({ entryTypes: ['gc'] });

process.on('message', () => {
  process.send({ pause: delays.max / 1e6, collection: longestCollection });
  delays.reset();
  longestCollection = 0;
});
process.channel.unref();
