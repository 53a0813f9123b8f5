// Going into the background. Node cannot fork, so the command runs again in a session of its own.
import { spawn } from 'node:child_process';

const MARK = 'PILLION_DAEMON_CHILD';

interface Outcome {
  readonly error: string | null;
}

/** Resolves once the daemon serves, or throws its errors. It inherits `fds` under the same numbers. */
export function startDaemon(cwd: string, fds: readonly number[]): Promise<void> {
  const stdio = Array.from({ length: Math.max(2, ...fds) + 1 }, (_, fd) =>
    fd > 2 && fds.includes(fd) ? fd : ('ignore' as const),
  );
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    cwd,
    detached: true,
    env: { ...process.env, [MARK]: '1' },
    stdio: [...stdio, 'ipc'],
  });
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (code, signal) =>
      reject(new Error(`the daemon ended before it served (${signal ?? `exit code ${code}`})`)),
    );
    child.on('message', ({ error }: Outcome) => {
      child.unref();
      child.disconnect();
      if (error === null) resolve();
      else reject(new Error(error));
    });
  });
}

/** Tells the waiting command that the daemon serves, or why not. */
export type Report = (error: string | null) => Promise<void>;

/** Null unless `startDaemon` started this process. */
export function claimReport(): Report | null {
  const marked = process.env[MARK] !== undefined;
  delete process.env[MARK];
  if (!marked || process.send === undefined) return null;
  return (error) =>
    new Promise((resolve) => process.send?.({ error } satisfies Outcome, () => resolve()));
}
