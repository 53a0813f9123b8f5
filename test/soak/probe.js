// Loaded into each process of the sidecars: on SIGURG it prints the memory that a full collection leaves.
import { openSync } from 'node:fs';

process.on('SIGURG', () => {
  // Buffers are freed only by the collection after the one that finds them dead.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  console.error(`live bytes of ${process.pid}: ${heapUsed + external}`);
});

const hoard = [];
const LEAKS = {
  memory: () => hoard.push(Buffer.alloc(300_000, 1)),
  fds: () => openSync('/dev/null'),
  // What a burst has taken is never given back.
  bursts() {
    if (hoard.length === 0 && process.resourceUsage().maxRSS > 160 * 1024)
      hoard.push(Buffer.alloc(100 * 2 ** 20, 1));
  },
};
const leak = LEAKS[process.env.SOAK_PLANT];
if (leak) setInterval(leak, 1000).unref();
