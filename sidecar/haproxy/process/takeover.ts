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
  signal: NodeJS.Signals,
  diagnostics: Diagnostics,
): number[] {
  return pids.filter((pid) => {
    try {
      // In a container, a stale pid file may well name this very process.
      return pid !== process.pid && process.kill(pid, signal);
    } catch (error) {
      diagnostics.warn('sidecar', `cannot send ${signal} to ${pid}: ${messageOf(error)}`);
      return false;
    }
  });
}

async function whenFree<T>(start: () => Promise<T>): Promise<T> {
  const deadline = performance.now() + PATIENCE;
  for (;;) {
    await pause(INTERVAL);
    try {
      return await start();
    } catch (error) {
      if (!messageOf(error).includes('EADDRINUSE') || performance.now() > deadline) throw error;
    }
  }
}

/** Runs `start` with the old processes paused. If it fails, they get all that they had back. */
export async function takeOver<T>(
  pids: readonly number[],
  socketFiles: readonly string[],
  start: () => Promise<T>,
  diagnostics: Diagnostics,
): Promise<{ started: T; paused: number[] }> {
  const paused = signalAll(pids, 'SIGTTOU', diagnostics);
  if (paused.length === 0) return { started: await start(), paused };
  const oldFiles = socketFiles.flatMap((path) => setAside(path) ?? []);
  let started: T;
  try {
    started = await whenFree(start);
  } catch (error) {
    signalAll(paused, 'SIGTTIN', diagnostics);
    for (const file of oldFiles) file.restore();
    throw error;
  }
  for (const { path } of oldFiles) rmSync(path, { force: true });
  return { started, paused };
}
