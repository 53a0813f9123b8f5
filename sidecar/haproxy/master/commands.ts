// The commands that the master answers itself.
import { pad } from '../../base/dates.js';
import { readManifest } from '../../base/manifest.js';
import { CLI_LEVELS, type CliLevel } from '../config/global.js';
import type { Supervisor, Worker } from './supervisor.js';

/** Each mode, with its letter in the prompt. */
export const MODES = { 'experimental-mode': 'x', 'expert-mode': 'e', 'mcli-debug-mode': 'd' };

export interface MasterSession {
  readonly supervisor: Supervisor;
  readonly modes: Set<string>;
  level: CliLevel;
  /** `n` closes after one line, `i` stays open, and `p` also shows a prompt. */
  prompt: 'n' | 'i' | 'p';
  timed: boolean;
  /** Nothing after this command is run. */
  quitting: boolean;
}

export interface MasterCommand {
  readonly summary: string;
  readonly level: CliLevel;
  /** Null sends nothing, not even the blank line that ends a reply. */
  run(session: MasterSession, words: string[]): string[] | null | Promise<string[]>;
}

export function permits({ level }: MasterSession, needed: CliLevel): boolean {
  return CLI_LEVELS.indexOf(level) >= CLI_LEVELS.indexOf(needed);
}

/** Days, hours, minutes and seconds. */
export function ageOf(startedAt: number): string[] {
  const seconds = (Date.now() - startedAt) / 1000;
  const parts = [(seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60];
  return [pad(seconds / 86_400, 1), ...parts.map((part) => pad(part, 2))];
}

function row(...cells: (string | number)[]): string {
  return cells.map((cell) => String(cell).padEnd(15)).join(' ');
}

function listProcesses({ supervisor: { reloads, current, leaving } }: MasterSession): string[] {
  const describe = (pid: number, type: string, count: string | number, start: number): string => {
    const [days, hours, minutes, seconds] = ageOf(start);
    return row(pid, type, count, `${days}d${hours}h${minutes}m${seconds}s`, readManifest().version);
  };
  const ofWorker = (one: Worker): string => describe(one.pid, 'worker', one.reloads, one.startedAt);
  const counts = `${reloads.count} [failed: ${reloads.failed}]`;
  return [
    row('#<PID>', '<type>', '<reloads>', '<uptime>', '<version>'),
    describe(process.pid, 'master', counts, performance.timeOrigin),
    '# workers',
    ofWorker(current),
    ...(leaving.length > 0 ? ['# old workers', ...leaving.map(ofWorker)] : []),
  ];
}

function reloading(hard: boolean, summary: string): MasterCommand {
  return {
    summary,
    level: 'operator',
    async run(session) {
      session.quitting = true;
      const succeeded = await session.supervisor.reload(hard);
      return [`Success=${Number(succeeded)}`, '--', ...session.supervisor.startupLogs];
    },
  };
}

function lowering(level: CliLevel): MasterCommand {
  return {
    summary: `lowers this connection's level to ${level}`,
    level,
    run(session) {
      session.level = level;
      session.modes.clear();
      return null;
    },
  };
}

function modeSwitch(name: string): MasterCommand {
  return {
    summary: 'turns the mode on or off',
    level: 'admin',
    run({ modes }, [word]) {
      if (word === 'on') modes.add(name);
      else modes.delete(name);
      return null;
    },
  };
}

function setPrompt(session: MasterSession, words: string[]): string[] | null {
  if (words.length === 0) session.prompt = session.prompt === 'p' ? 'n' : 'p';
  for (const word of words) {
    if (word === 'timed') Object.assign(session, { prompt: 'p', timed: !session.timed });
    else if (word === 'n' || word === 'i' || word === 'p') session.prompt = word;
    else return ['prompt [n|i|p|timed]... : closes after a line, stays open, or prompts too'];
  }
  return null;
}

function showEnvironment(_: MasterSession, [wanted]: string[]): string[] {
  const lines = Object.entries(process.env)
    .filter(([name]) => name === (wanted ?? name))
    .map(([name, value]) => `${name}=${value}`);
  return lines.length > 0 ? lines : ['Variable not found'];
}

function help(session: MasterSession, words: string[]): string[] {
  const commands = Object.entries(MASTER_COMMANDS)
    .filter(([name, { level }]) => name.startsWith(words.join(' ')) && permits(session, level))
    .map(([name, { summary }]) => [name, summary]);
  const prefixes = [
    ['@1, @!PID', 'sends one command, or all that follow, to a worker'],
    ['@@1, @@!PID', 'hands the rest of the line, and of the input, to a worker'],
    ['@master', 'returns to the master'],
  ];
  const lines = [...prefixes, ...commands].map(([name, text]) => `  ${name.padEnd(39)} : ${text}`);
  return ['The following commands are valid at this level:', ...lines.sort()];
}

/** They set up the connection itself, wherever its other commands go. */
export const SESSION_COMMANDS: Record<string, MasterCommand> = {
  ...Object.fromEntries(Object.keys(MODES).map((name) => [name, modeSwitch(name)])),
  operator: lowering('operator'),
  user: lowering('user'),
  prompt: { summary: 'switches the prompt', level: 'user', run: setPrompt },
  quit: {
    summary: 'closes the connection',
    level: 'user',
    run(session) {
      session.quitting = true;
      return null;
    },
  },
};

export const MASTER_COMMANDS: Record<string, MasterCommand> = {
  ...SESSION_COMMANDS,
  help: { summary: 'lists the commands, or those that start so', level: 'user', run: help },
  echo: { summary: 'prints the text', level: 'user', run: (_, words) => [words.join(' ')] },
  reload: reloading(false, 'applies the files again, and reports how that went'),
  'hard-reload': reloading(true, 'applies the files again, and ends the present connections'),
  'show proc': { summary: 'the master and its workers', level: 'user', run: listProcesses },
  'show cli level': {
    summary: "this connection's level",
    level: 'user',
    run: ({ level }) => [level],
  },
  'show cli sockets': {
    summary: "nothing, as the sockets are the workers'",
    level: 'user',
    run: () => [],
  },
  'show env': { summary: "the master's environment", level: 'operator', run: showEnvironment },
  'show version': {
    summary: "Pillion's version",
    level: 'user',
    run: () => [readManifest().version],
  },
  'show startup-logs': {
    summary: 'the messages of the start, or of the last reload',
    level: 'user',
    run: ({ supervisor }) => [...supervisor.startupLogs],
  },
};
