// Starts, pins, measures and stops the processes of a benchmark.
import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { accepts } from '#support/origin.js';

/** The proxy has one core to itself. The load and the origin share the other. */
export const PROXY_CORE = '1';
export const LOAD_CORE = '0';

/** Node reads the certificates that this names before it runs any program, which can take 50 ms. */
const ENVIRONMENT = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };

const running = new Set();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));

/** What the command prints, or null if the program is not installed. */
export function tryCommand([program, ...args]) {
  const { error, stdout, stderr } = spawnSync(program, args, { encoding: 'utf8' });
  return error ? null : stdout + stderr;
}

export async function runLoad(command) {
  return (await promisify(execFile)('taskset', ['-c', LOAD_CORE, ...command])).stdout;
}

/** Resolves once the program accepts connections on `port`. */
export async function startServer(core, command, port, { ipc = false } = {}) {
  const child = spawn('taskset', ['-c', core, ...command], {
    env: ENVIRONMENT,
    stdio: ['ignore', 'ignore', 'pipe', ...(ipc ? ['ipc'] : [])],
  });
  const exited = once(child, 'exit');
  let errors = '';
  child.stderr.on('data', (chunk) => (errors = (errors + chunk).slice(-4000)));
  running.add(child);
  for (let tries = 0; !(await accepts(port)); tries++) {
    if (child.exitCode !== null || tries > 2000) {
      throw new Error(`${command.join(' ')} did not start:\n${errors}`);
    }
    await delay(5);
  }
  return {
    port,
    pid: child.pid,
    /** Time on a CPU so far, user and kernel, over all threads. */
    cpuMicroseconds() {
      const tasks = `/proc/${child.pid}/task`;
      const times = readdirSync(tasks).map((id) =>
        readFileSync(`${tasks}/${id}/schedstat`, 'utf8'),
      );
      return times.reduce((sum, line) => sum + parseInt(line) / 1000, 0);
    },
    /** What no other process could share: the rest is the pages of Node's own files. */
    privateMegabytes() {
      const status = readFileSync(`/proc/${child.pid}/status`, 'utf8');
      return Number(/RssAnon:\s*(\d+)/.exec(status)[1]) / 1024;
    },
    residentMegabytes() {
      const status = readFileSync(`/proc/${child.pid}/status`, 'utf8');
      return Number(/VmRSS:\s*(\d+)/.exec(status)[1]) / 1024;
    },
    peakMegabytes() {
      const status = readFileSync(`/proc/${child.pid}/status`, 'utf8');
      return Number(/VmHWM:\s*(\d+)/.exec(status)[1]) / 1024;
    },
    /** For a program that was started with `ipc`. */
    async ask(question = {}) {
      child.send(question);
      return (await once(child, 'message'))[0];
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
      running.delete(child);
    },
  };
}
