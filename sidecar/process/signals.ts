// Waits for the request to stop.

/** Resolves at the first SIGTERM or SIGINT. A second one ends the process at once. */
export function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    let seen = false;
    for (const signal of ['SIGTERM', 'SIGINT']) {
      process.on(signal, () => {
        if (seen) process.exit(1);
        seen = true;
        resolve(signal);
      });
    }
  });
}

/** Timers and signal handlers do not keep a process alive, and there may be no socket yet. */
export function keepAlive(): void {
  setInterval(() => {}, 2 ** 30);
}
