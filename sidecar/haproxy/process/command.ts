// `pillion -f haproxy.cfg`: what HAProxy's flags and signals do.
import { Diagnostics, messageOf, printable } from '../../base/diagnostics.js';
import { toByteString } from '../../net/latin1.js';
import { keepAlive, stopSignal } from '../../process/signals.js';
import { parseBounded } from '../../rules/sample.js';
import { splitWords, type Environment } from '../../rules/syntax.js';
import { declareLaunch, startingEnvironment } from '../config/launch.js';
import { evaluate, HAPROXY_VERSION, listFeatures } from '../config/predicates.js';
import { startupLine } from '../startup-logs.js';
import type { Reading } from './config.js';
import { claimReport, startDaemon, type Report } from './daemon.js';
import { parseFlags, tracesOf, type HaproxyFlags } from './flags.js';
import type { HaproxyService } from './service.js';
import type { Notify } from './systemd.js';
import { claimOrders, tellMaster, type WorkerOrders } from './worker-link.js';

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

function diagnosticsFor(flags: HaproxyFlags, reading: Reading): Diagnostics {
  const usual = isQuiet(flags, reading) ? 'error' : 'info';
  return new Diagnostics(undefined, flags.switches.has('-d') ? 'debug' : usual);
}

/** A worker leaves systemd and the master's sockets to its master. */
async function start(
  flags: HaproxyFlags,
  reading: Reading,
  orders: WorkerOrders | null,
): Promise<HaproxyService> {
  const diagnostics = diagnosticsFor(flags, reading);
  const notify = orders === null ? await notifierFor(flags, diagnostics) : null;
  const { HaproxyService } = await import('./service.js');
  const begin = (): Promise<HaproxyService> =>
    HaproxyService.start(flags, reading, notify, orders, diagnostics);
  if (flags.values['-x'] !== undefined)
    diagnostics.info('sidecar', '-x fetches no sockets here; ports are bound beside the old ones');
  if (orders !== null || flags.masterSockets.length === 0) return begin();
  const { withMasterSockets } = await import('../master/sockets.js');
  return withMasterSockets(flags.masterSockets, diagnostics, begin);
}

/** A jailed process cannot read its files again, so a master stays outside to replace it. */
async function supervise(
  flags: HaproxyFlags,
  reading: Reading,
  startedIn: string,
  report: Report | null,
): Promise<void> {
  const diagnostics = diagnosticsFor(flags, reading);
  const notify = await notifierFor(flags, diagnostics);
  const { runMaster } = await import('../master/run.js');
  await runMaster({ flags, reading, startedIn, notify, report, diagnostics });
}

async function serve(
  flags: HaproxyFlags,
  reading: Reading,
  report: Report | null,
  orders: WorkerOrders | null,
): Promise<void> {
  const stopping = stopSignal();
  const draining = new Promise((resolve) => process.on('SIGUSR1', resolve));
  const starting = start(flags, reading, orders);
  // A signal that comes during the start waits for it. Unhandled, it would end or suspend the process.
  const methods = {
    SIGUSR2: 'reload',
    SIGHUP: 'reload',
    SIGTTOU: 'pause',
    SIGTTIN: 'resume',
  } as const;
  for (const [signal, method] of Object.entries(methods))
    process.on(signal, () =>
      starting.then(
        (service) => void service[method](),
        () => {},
      ),
    );
  const service = await starting;
  keepAlive();
  await report?.(null);
  if (orders !== null) await tellMaster({ error: null, logs: service.startupLogs });
  // SIGUSR1 waits for every stream. SIGTERM does not, even once that wait has begun.
  const soft = await Promise.race([stopping.then(() => false), draining.then(() => true)]);
  await (soft ? Promise.race([service.stop(true), stopping]) : service.stop(false));
  process.exit(0);
}

/** As with HAProxy, the exit code is 2 for files that have no fault but would serve nothing. */
function answerCheck(flags: HaproxyFlags, reading: Reading): void {
  if (reading.listens) {
    if (flags.switches.has('-V')) console.log('Configuration file is valid');
    return;
  }
  process.exitCode = 2;
  if (!isQuiet(flags, reading))
    console.log('Configuration file has no error but will not start (no listener) => exit(2).');
}

async function run(
  flags: HaproxyFlags,
  report: Report | null,
  orders: WorkerOrders | null,
): Promise<void> {
  const { switches, values } = flags;
  if (flags.config.length === 0) throw new Error('give the configuration with -f');
  const startedIn = process.cwd();
  if (values['-C'] !== undefined) process.chdir(values['-C']);
  const reading = await (await import('./config.js')).readConfiguration(flags);
  if (orders !== null) return serve(flags, reading, null, orders);
  const hasMaster = reading.global.env.HAPROXY_MWORKER !== undefined;
  if (flags.masterSockets.length > 0 && !hasMaster) throw new Error('-S needs -W or -Ws');
  tracesOf(flags);
  const held =
    report !== null || (['-d', '-db', '-Ws'] as const).some((name) => switches.has(name));
  const detach = !held && (switches.has('-D') || reading.global.process.daemon);
  if (!switches.has('-c') && !detach) {
    const supervises = hasMaster && reading.global.process.jail !== undefined;
    return supervises
      ? supervise(flags, reading, startedIn, report)
      : serve(flags, reading, report, null);
  }
  if (!isQuiet(flags, reading))
    for (const notice of reading.notices) console.error(`pillion: ${printable(notice)}`);
  if (!switches.has('-c')) await startDaemon(startedIn, reading.fds);
  else answerCheck(flags, reading);
}

function nameMasterSockets({ masterSockets }: HaproxyFlags): string {
  const addresses = masterSockets.map((text) => text.split(',')[0]);
  return addresses.map((address) => address.replace(/^\//, 'unix@/')).join(';');
}

export async function runAsHaproxy(args: readonly string[], version: string): Promise<void> {
  const report = claimReport();
  const orders = claimOrders();
  const flags = parseFlags(args);
  if (flags.masterSockets.length > 0) process.env.HAPROXY_MASTER_CLI = nameMasterSockets(flags);
  const { switches, values } = flags;
  declareLaunch({
    env: { ...process.env },
    localPeer: values['-L'],
    masterWorker: switches.has('-W') || switches.has('-Ws'),
    diagnose: switches.has('-dD'),
    globalLines: flags.globalLines,
    frontendLimit:
      values['-N'] === undefined ? undefined : parseBounded(values['-N'], 0, 2 ** 31 - 1),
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
    await run(flags, report, orders);
  } catch (error) {
    if (orders !== null) {
      const logs = messageOf(error)
        .split('\n')
        .map((line) => startupLine('error', line));
      await tellMaster({ error: messageOf(error), logs });
      process.exit(1);
    }
    await report?.(messageOf(error));
    throw error;
  }
}
