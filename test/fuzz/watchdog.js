// A thread that names the input on which the fuzzing thread is stuck, and ends the process.
import { writeSync } from 'node:fs';
import { workerData } from 'node:worker_threads';

const PATIENCE = 15_000;
const { label, state, copy } = workerData;
let last = -1;

setInterval(() => {
  const [run, length] = state;
  if (run === last) {
    const text = JSON.stringify(Buffer.from(copy.subarray(0, length)).toString('latin1'));
    writeSync(2, `${label}, input ${run} hangs: ${text}\n`);
    process.kill(process.pid, 'SIGKILL');
  }
  last = run;
}, PATIENCE);
