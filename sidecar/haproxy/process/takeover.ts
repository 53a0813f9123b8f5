// Takes the addresses of older processes over, for -sf and -st.
import { rmSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { setAside } from '../../runtime/ports/socket-files.js';

/** How long the old processes get to release their addresses, and how often that is tried, in ms. */
const PATIENCE = 2000;
const INTERVAL = 5;

/** Returns those that could be signalled. */
export function signalAll(
  pids: readonly number[],
  signal: NodeJS.Signals | 0,
  diagnostics: Diagnostics,
): number[] {
  return pids.filter((pid) => {
    try {
      // In a container, a stale pid file may well name this very process.
      return pid !== process.pid && process.kill(pid, signal);
    } catch (error) {
      diagnostics.warn('sidecar', `cannot signal ${pid}: ${messageOf(error)}`);
      return false;
    }
  });
}

const isInUse = (error: unknown): boolean => messageOf(error).includes('EADDRINUSE');

async function whenFree<T>(start: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + PATIENCE;
  for (;;) {
    await pause(INTERVAL);
    try {
      return await start();
    } catch (error) {
      if (!isInUse(error) || performance.now() > deadline) throw error;
    }
  }
}

/** The old processes are paused only if they do not share an address. */
async function startBeside<T>(
  pids: readonly number[],
  start: () => Promise<T>,
  diagnostics: Diagnostics,
): Promise<T> {
  try {
    return await start();
  } catch (error) {
    if (!isInUse(error)) throw error;
  }
  signalAll(pids, 'SIGTTOU', diagnostics);
  try {
    return await whenFree(start);
  } catch (error) {
    signalAll(pids, 'SIGTTIN', diagnostics);
    throw error;
  }
}

/** Runs `start` while the old processes still serve. If it fails, they get all that they had back. */
export async function takeOver<T>(
  pids: readonly number[],
  socketFiles: readonly string[],
  start: () => Promise<T>,
  diagnostics: Diagnostics,
): Promise<{ started: T; old: number[] }> {
  const old = signalAll(pids, 0, diagnostics);
  if (old.length === 0) return { started: await start(), old };
  const oldFiles = socketFiles.flatMap((path) => setAside(path) ?? []);
  let started: T;
  try {
    started = await startBeside(old, start, diagnostics);
  } catch (error) {
    for (const file of oldFiles) file.restore();
    throw error;
  }
  for (const { path } of oldFiles) rmSync(path, { force: true });
  return { started, old };
}
