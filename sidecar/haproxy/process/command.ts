// `pillion -f haproxy.cfg`: what HAProxy's flags and signals do.
import { Diagnostics, messageOf, printable } from '../../base/diagnostics.js';
import { toByteString } from '../../net/latin1.js';
import { keepAlive, stopSignal } from '../../process/signals.js';
import { splitWords, type Environment } from '../../rules/syntax.js';
import { declareLaunch, startingEnvironment } from '../config/launch.js';
import { evaluate, HAPROXY_VERSION, listFeatures } from '../config/predicates.js';
import type { Reading } from './config.js';
import { claimReport, startDaemon, type Report } from './daemon.js';
import { parseFlags, type HaproxyFlags } from './flags.js';
import type { HaproxyService } from './service.js';
import type { Notify } from './systemd.js';

/** The exit code is 0 for true, 1 for false, and 2 for an expression that cannot be read. */
function answerCondition(expression: string): void {
  const variables = startingEnvironment();
  const env: Environment = (name) =>
    Object.hasOwn(variables, name) ? toByteString(variables[name] ?? '') : undefined;
  try {
    process.exitCode = evaluate(splitWords(toByteString(expression), env).join(' '), env) ? 0 : 1;
  } catch (error) {
    console.error(`pillion: ${printable(messageOf(error))}`);
    process.exitCode = 2;
  }
}

function isQuiet({ switches }: HaproxyFlags, { global }: Reading): boolean {
  return (switches.has('-q') || global.process.quiet === true) && !switches.has('-V');
}

async function notifierFor(
  { switches }: HaproxyFlags,
  diagnostics: Diagnostics,
): Promise<Notify | null> {
  const socket = process.env.NOTIFY_SOCKET;
  if (!switches.has('-Ws') || !socket) return null;
  try {
    return (await import('./systemd.js')).openNotifier(socket, diagnostics);
  } catch (error) {
    throw new Error(`-Ws needs the native addon: ${messageOf(error)}`, { cause: error });
  }
}

async function start(flags: HaproxyFlags, reading: Reading): Promise<HaproxyService> {
  const usual = isQuiet(flags, reading) ? 'error' : 'info';
  const diagnostics = new Diagnostics(undefined, flags.switches.has('-d') ? 'debug' : usual);
  const notify = await notifierFor(flags, diagnostics);
  const { HaproxyService } = await import('./service.js');
  return HaproxyService.start(flags, reading, notify, diagnostics);
}

async function serve(flags: HaproxyFlags, reading: Reading, report: Report | null): Promise<void> {
  const stopping = stopSignal();
  const draining = new Promise((resolve) => process.on('SIGUSR1', resolve));
  const starting = start(flags, reading);
  // A signal that comes during the start waits for it. Unhandled, it would end or suspend the process.
  const orders = {
    SIGUSR2: 'reload',
    SIGHUP: 'reload',
    SIGTTOU: 'pause',
    SIGTTIN: 'resume',
  } as const;
  for (const [signal, order] of Object.entries(orders))
    process.on(signal, () =>
      starting.then(
        (service) => service[order](),
        () => {},
      ),
    );
  const service = await starting;
  keepAlive();
  await report?.(null);
  // SIGUSR1 waits for every stream. SIGTERM does not, even once that wait has begun.
  const soft = await Promise.race([stopping.then(() => false), draining.then(() => true)]);
  await (soft ? Promise.race([service.stop(true), stopping]) : service.stop(false));
  process.exit(0);
}

async function run(flags: HaproxyFlags, report: Report | null): Promise<void> {
  const { switches, values } = flags;
  if (flags.config.length === 0) throw new Error('give the configuration with -f');
  const startedIn = process.cwd();
  if (values['-C'] !== undefined) process.chdir(values['-C']);
  const reading = await (await import('./config.js')).readConfiguration(flags);
  const held =
    report !== null || (['-d', '-db', '-Ws'] as const).some((name) => switches.has(name));
  const detach = !held && (switches.has('-D') || reading.global.process.daemon);
  if (!switches.has('-c') && !detach) return serve(flags, reading, report);
  if (!isQuiet(flags, reading))
    for (const notice of reading.notices) console.error(`pillion: ${printable(notice)}`);
  if (!switches.has('-c')) await startDaemon(startedIn, reading.fds);
  else if (switches.has('-V')) console.log('Configuration file is valid');
}

export async function runAsHaproxy(args: readonly string[], version: string): Promise<void> {
  const report = claimReport();
  const flags = parseFlags(args);
  const { switches, values } = flags;
  declareLaunch({
    env: { ...process.env },
    localPeer: values['-L'],
    masterWorker: switches.has('-W') || switches.has('-Ws'),
    diagnose: switches.has('-dD'),
  });
  if (switches.has('-v') || switches.has('-vv')) {
    console.log(
      `Pillion ${version}, reading the configuration language of HAProxy ${HAPROXY_VERSION}`,
    );
    if (switches.has('-vv'))
      console.log(
        `Feature list : ${listFeatures()
          .map((name) => `+${name}`)
          .join(' ')}`,
      );
    return;
  }
  if (values['-cc'] !== undefined) return answerCondition(values['-cc']);
  try {
    await run(flags, report);
  } catch (error) {
    await report?.(messageOf(error));
    throw error;
  }
}
