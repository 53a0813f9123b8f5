// The keywords of the `global` section.
import type { LogTarget } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { textOf } from './lines.js';
import { takeLogTarget } from './logs.js';
import { addressesOf, takeOptions, takeTime } from './values.js';

export const CLI_LEVELS = ['user', 'operator', 'admin'] as const;
export type CliLevel = (typeof CLI_LEVELS)[number];

export interface CliSocket {
  address: string;
  level: CliLevel;
  /** Of a socket file. */
  mode?: number;
  /** How long a client may be silent, in milliseconds. */
  timeout?: number;
}

export interface Global {
  readonly env: NodeJS.ProcessEnv;
  readonly cliSockets: CliSocket[];
  readonly logTargets: LogTarget[];
  logTag?: string;
  cliTimeout?: number;
  maxHeaders?: number;
  maxHeadBytes?: number;
}

/** Null marks a keyword that is accepted, and has no effect on traffic here. */
export type GlobalKeyword = ((words: Words, global: Global) => void) | null;

function setEnv(overwrite: boolean): GlobalKeyword {
  return (words, { env }) => {
    const [name, value] = [words.take('the name'), textOf(words.take('the value'))];
    if (overwrite || env[name] === undefined) env[name] = value;
  };
}

const WITHOUT_EFFECT = `nbthread thread-groups thread-group cpu-map cpu-policy daemon master-worker nosplice noepoll
  nopoll nokqueue busy-polling maxpipes expose-experimental-directives tune.maxrewrite tune.maxaccept
  tune.maxpollevents tune.pipesize tune.runqueue-depth tune.idle-pool.shared tune.buffers.limit
  tune.buffers.reserve tune.listener.multi-queue tune.disable-fast-forward tune.disable-zero-copy-forwarding`;

export const GLOBAL_KEYWORDS: Record<string, GlobalKeyword> = {
  ...Object.fromEntries(WITHOUT_EFFECT.split(/\s+/).map((name) => [name, null])),
  log: (words, { logTargets }) => logTargets.push(takeLogTarget(words)),
  'log-tag': (words, global) => (global.logTag = words.take('the tag')),
  setenv: setEnv(true),
  presetenv: setEnv(false),
  unsetenv: (words, { env }) => {
    while (words.rest().length > 0) delete env[words.take('the name')];
  },
  'tune.http.maxhdr': (words, global) => (global.maxHeaders = Number(words.take('the number'))),
  'tune.bufsize': (words, global) => (global.maxHeadBytes = Number(words.take('the size'))),
  'stats timeout': (words, global) => void (global.cliTimeout = takeTime(words)),
  'stats socket': (words, { cliSockets }) => {
    const socket: CliSocket = {
      address: addressesOf(words.take('the address'))[0],
      level: 'operator',
    };
    takeOptions(words, {
      level: () => {
        const level = CLI_LEVELS.find((one) => words.accept(one));
        if (level === undefined)
          throw new Error(`the level must be one of ${CLI_LEVELS.join(', ')}`);
        socket.level = level;
      },
      mode: () => {
        const mode = words.take('the mode');
        if (!/^[0-7]{3,4}$/.test(mode)) throw new Error(`the mode "${mode}" is not octal`);
        socket.mode = parseInt(mode, 8);
      },
    });
    cliSockets.push(socket);
  },
};
