// `pillion wait`: holds an application's start back until its sidecar is ready.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { messageOf } from '../base/diagnostics.js';
import { parseDuration } from '../model/duration.js';
import { parseAddress, type Address } from '../net/address.js';
import { flag, parsedBy } from './flags.js';

const ASK_EVERY = 50;
/** A connection that hangs must not use up the whole wait. */
const ANSWER_LIMIT = 2000;
const LONGEST_REASON = 300;
const LOOPBACK_FOR: Record<string, string | undefined> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

interface WaitFlags {
  admin: string;
  health?: string;
  timeout: number;
}

async function whyNotReady({ family, host, port }: Address, limit: number): Promise<string | null> {
  const { get } = await import('node:http');
  const where =
    family === 'unix' ? { socketPath: host } : { host: LOOPBACK_FOR[host] ?? host, port };
  return new Promise((resolve) => {
    const signal = AbortSignal.timeout(limit);
    const request = get({ ...where, path: '/ready', agent: false, signal }, (response) => {
      let body = '';
      response.on('data', (chunk) => (body = (body + chunk).slice(0, LONGEST_REASON)));
      response.on('close', () => {
        const reason = /^not ready: (.*)/.exec(body)?.[1];
        const { statusCode } = response;
        resolve(statusCode === 200 ? null : (reason ?? `it answers with ${statusCode}`));
      });
    });
    request.on('error', (error) =>
      resolve(signal.aborted ? 'it does not answer' : messageOf(error)),
    );
  });
}

async function wait({ admin, health, timeout }: WaitFlags, command: Command): Promise<void> {
  // In a sidecar's container both may come from its variables, and a typed flag then decides.
  const typed = (name: string): boolean => command.getOptionValueSource(name) === 'cli';
  const healthPort = health === 'off' ? undefined : health;
  const target = typed('admin') && !typed('health') ? admin : (healthPort ?? admin);
  if (target === 'off') throw new Error('the admin port is off; give --health');
  const address = parseAddress(target);
  if (address.family !== 'unix' && address.port === 0)
    throw new Error(`"${target}" needs the port that the sidecar listens on`);
  const deadline = performance.now() + timeout;
  for (;;) {
    const left = Math.ceil(deadline - performance.now());
    // Even the last question gets the time for an answer, which has the reason to report.
    const reason = await whyNotReady(address, Math.max(Math.min(left, ANSWER_LIMIT), 500));
    if (reason === null) return;
    if (performance.now() >= deadline)
      throw new Error(`the sidecar at ${target} is not ready after ${timeout / 1000}s: ${reason}`);
    await sleep(ASK_EVERY);
  }
}

export function registerWait(program: Command): void {
  program
    .command('wait')
    .description('wait until a sidecar is ready; exits with 1 if it is not in time')
    .addOption(flag('--admin <address>', "the sidecar's admin port").default('127.0.0.1:9901'))
    .addOption(flag('--health <address>', 'its health port, in place of the admin port'))
    .addOption(
      flag('--timeout <duration>', 'how long to wait')
        .argParser(parsedBy(parseDuration))
        .default(60_000, '60s'),
    )
    .action(wait);
}
