// `pillion -f haproxy.cfg`: HAProxy's flags and signals.
import { writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { Diagnostics, messageOf, printable } from '../base/diagnostics.js';
import { evaluate, FEATURES, HAPROXY_VERSION } from '../config/haproxy/predicates.js';
import { keepAlive, stopSignal } from './signals.js';

const SWITCHES = ['-c', '-d', '-db', '-dW', '-q', '-v', '-vv', '-V', '-W'];
const WITH_VALUE = ['-f', '-cc', '-p', '-L'];

function parseFlags(args: readonly string[]): Map<string, string[]> {
  const flags = new Map<string, string[]>();
  for (let at = 0; at < args.length; at++) {
    const name = args[at];
    if (SWITCHES.includes(name)) flags.set(name, []);
    else if (!WITH_VALUE.includes(name))
      throw new Error(
        `the flag ${name} is not supported; there are ${[...WITH_VALUE, ...SWITCHES].join(' ')}`,
      );
    else if (++at === args.length) throw new Error(`${name} needs a value`);
    else flags.set(name, [...(flags.get(name) ?? []), args[at]]);
  }
  return flags;
}

/** The exit code is 0 for true, 1 for false, and 2 for an expression that cannot be read. */
function answerCondition(expression: string): void {
  try {
    process.exitCode = evaluate(expression, (name) => process.env[name]) ? 0 : 1;
  } catch (error) {
    console.error(`pillion: ${printable(messageOf(error))}`);
    process.exitCode = 2;
  }
}

async function check(config: string[], flags: Map<string, string[]>): Promise<void> {
  const { problems, notices } = await (
    await import('../config/file-source.js')
  ).loadChecked(config, 'whole');
  const fatal = flags.has('-dW') ? [...problems, ...notices] : problems;
  if (fatal.length > 0) throw new Error(fatal.join('\n'));
  if (!flags.has('-q'))
    for (const notice of notices) console.error(`pillion: ${printable(notice)}`);
  if (flags.has('-V')) console.log('The configuration is valid.');
}

export async function runAsHaproxy(args: readonly string[], version: string): Promise<void> {
  const flags = parseFlags(args);
  const config = flags.get('-f') ?? [];
  const [condition] = flags.get('-cc') ?? [];
  process.env.HAPROXY_LOCALPEER = flags.get('-L')?.[0] ?? hostname();
  if (flags.has('-v') || flags.has('-vv')) {
    console.log(
      `Pillion ${version}, reading the configuration language of HAProxy ${HAPROXY_VERSION}`,
    );
    if (flags.has('-vv'))
      console.log(`Feature list : ${FEATURES.map((name) => `+${name}`).join(' ')}`);
    return;
  }
  if (condition !== undefined) return answerCondition(condition);
  if (config.length === 0) throw new Error('give the configuration with -f');
  if (flags.has('-c') || flags.has('-dW')) await check(config, flags);
  if (flags.has('-c')) return;

  const diagnostics = new Diagnostics(
    undefined,
    flags.has('-d') ? 'debug' : flags.has('-q') ? 'error' : 'info',
  );
  const stopping = stopSignal();
  const draining = new Promise((resolve) => process.on('SIGUSR1', resolve));
  const io = (['native', 'node'] as const).find((name) => name === process.env.PILLION_IO);
  const { Sidecar } = await import('./sidecar.js');
  const sidecar = await Sidecar.start(
    { nodeId: process.env.HAPROXY_LOCALPEER, config, io, watch: false },
    diagnostics,
  );
  for (const file of flags.get('-p') ?? []) writeFileSync(file, `${process.pid}\n`);
  for (const signal of ['SIGUSR2', 'SIGHUP']) process.on(signal, () => sidecar.reload());
  keepAlive();
  // SIGUSR1 waits for every stream. SIGTERM does not, even once that wait has begun.
  const soft = await Promise.race([stopping.then(() => false), draining.then(() => true)]);
  await (soft ? Promise.race([sidecar.stop(Infinity), stopping]) : sidecar.stop(0));
  process.exit(0);
}
