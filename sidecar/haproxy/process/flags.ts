// Reads HAProxy's command line, whose flags no parser library would take: -sf 1 2 3, -db, -Ws.
import { loadPart } from '../../base/load.js';
import { ADDED_FLAGS } from '../../runtime/extension-options.js';
import type { Line } from '../config/lines.js';
import { lineOfFlag, SETTING_FLAGS } from './setting-flags.js';

const SWITCHES = [
  '-c',
  '-d',
  '-db',
  '-dD',
  '-dR',
  // A name that cannot be resolved never stops the start, with this flag or without.
  '-dr',
  '-dW',
  '-D',
  '-q',
  '-v',
  '-vv',
  '-V',
  '-W',
  '-Ws',
] as const;
const WITH_VALUE = ['-f', '-cc', '-p', '-C', '-L', '-m', '-N', '-x'] as const;
const WITH_PIDS = ['-sf', '-st'] as const;

export interface HaproxyFlags {
  readonly switches: Set<(typeof SWITCHES)[number]>;
  /** The last that was given of each. */
  readonly values: Partial<Record<(typeof WITH_VALUE)[number], string>>;
  readonly config: string[];
  /** The lists that extensions' flags have given, by their option. */
  readonly extensionOptions: Record<string, string[]>;
  /** The arguments of -S. */
  readonly masterSockets: string[];
  /** The arguments of -dt, of which one may be empty. */
  readonly traces: string[];
  /** What flags that stand for global keywords say. */
  readonly globalLines: Line[];
  readonly oldPids: number[];
  /** What the old processes get once this one serves. */
  oldSignal: 'SIGUSR1' | 'SIGTERM';
}

function parsePid(text: string): number {
  // To kill(), 0 would mean the whole process group.
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new Error(`"${text}" is not a process id`);
  return Number(text);
}

export function parseFlags(given: readonly string[]): HaproxyFlags {
  const flags: HaproxyFlags = {
    switches: new Set(),
    values: {},
    config: [],
    extensionOptions: {},
    masterSockets: [],
    traces: [],
    globalLines: [],
    oldPids: [],
    oldSignal: 'SIGUSR1',
  };
  const addedFlags = ADDED_FLAGS.filter(({ haproxy }) => haproxy);
  const args = [...given];
  const takeValue = (name: string): string => {
    const value = args.shift();
    if (value === undefined) throw new Error(`${name} needs a value`);
    return value;
  };
  while (args.length > 0) {
    const name = args.shift();
    const plain = SWITCHES.find((one) => one === name);
    const valued = WITH_VALUE.find((one) => one === name);
    const added = addedFlags.find((one) => one.name === name);
    if (plain !== undefined) {
      flags.switches.add(plain);
    } else if (valued === '-f') {
      flags.config.push(takeValue(valued));
    } else if (valued !== undefined) {
      flags.values[valued] = takeValue(valued);
    } else if (added !== undefined) {
      const list = (flags.extensionOptions[added.option] ??= []);
      list.push(...takeValue(added.name).split(','));
    } else if (WITH_PIDS.some((one) => one === name)) {
      flags.oldSignal = name === '-sf' ? 'SIGUSR1' : 'SIGTERM';
      // A quoted "$(cat pidfile)" is one argument, and may be empty.
      while (args.length > 0 && !args[0].startsWith('-'))
        flags.oldPids.push(...(args.shift()?.match(/\S+/g) ?? []).map(parsePid));
    } else if (name === '-S') {
      flags.masterSockets.push(takeValue(name));
    } else if (name === '-dt') {
      flags.traces.push(/^[^-]/.test(args[0] ?? '') ? takeValue(name) : '');
    } else if (name !== undefined && SETTING_FLAGS.includes(name)) {
      flags.globalLines.push(lineOfFlag(name, takeValue));
    } else if (name === '--') {
      flags.config.push(...args.splice(0));
    } else {
      const addedNames = addedFlags.map((one) => one.name);
      const known = [
        ...WITH_VALUE,
        ...addedNames,
        ...WITH_PIDS,
        '-S',
        '-dt',
        ...SWITCHES,
        ...SETTING_FLAGS,
      ].join(' ');
      throw new Error(`the flag ${name} is not supported; there are ${known}`);
    }
  }
  return flags;
}

/** The `trace` commands that -dt stands for. Throws for a faulty one. */
export function tracesOf({ traces }: HaproxyFlags): string[][] {
  return traces.flatMap((list) =>
    loadPart(() => import('../trace/settings.js')).commandsOfFlag(list),
  );
}
