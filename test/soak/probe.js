// Loaded into the sidecar: on SIGURG it prints the memory that a full collection leaves.
import { openSync } from 'node:fs';

process.on('SIGURG', () => {
  // Buffers are freed only by the collection after the one that finds them dead.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  console.error(`live bytes: ${heapUsed + external}`);
});

const hoard = [];
const LEAKS = {
  memory: () => hoard.push(Buffer.alloc(300_000, 1)),
  fds: () => openSync('/dev/null'),
};
const leak = LEAKS[process.env.SOAK_PLANT];
if (leak) setInterval(leak, 1000).unref();
