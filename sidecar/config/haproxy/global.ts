// The keywords of the `global` section.
import type { Words } from '../../rules/keyword.js';
import { textOf } from './lines.js';
import { GLOBAL_LOG_KEYWORDS, newGlobalLog, type GlobalLog } from './logs.js';
import type { Keywords, LineSite, Placed } from './proxy.js';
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
  readonly log: GlobalLog;
  /** `set-var` rules for the Settings resource. */
  readonly variables: Placed<string>[];
  /** Field names as `h1-case-adjust` spells them. */
  readonly headerCase: string[];
  cliTimeout?: number;
  maxHeaders?: number;
  maxHeadBytes?: number;
}

export function newGlobal(): Global {
  return {
    env: { ...process.env },
    cliSockets: [],
    log: newGlobalLog(),
    variables: [],
    headerCase: [],
  };
}

/** Where a file that the line at `place` names is. */
export function resolvePath(_global: Global, file: string, _place: string): string {
  return file;
}

type GlobalKeyword = (words: Words, site: LineSite) => unknown;

function onGlobal(set: (words: Words, global: Global) => unknown): GlobalKeyword {
  return (words, { whole }) => set(words, whole.global);
}

function setEnv(overwrite: boolean): GlobalKeyword {
  return (
    words,
    {
      whole: {
        global: { env },
      },
    },
  ) => {
    const [name, value] = [words.take('the name'), textOf(words.take('the value'))];
    if (overwrite || env[name] === undefined) env[name] = value;
  };
}

const WITHOUT_EFFECT = `nbthread thread-groups thread-group cpu-map cpu-policy daemon master-worker nosplice noepoll
  nopoll nokqueue busy-polling maxpipes expose-experimental-directives tune.maxrewrite tune.maxaccept
  tune.maxpollevents tune.pipesize tune.runqueue-depth tune.idle-pool.shared tune.buffers.limit
  tune.buffers.reserve tune.listener.multi-queue tune.disable-fast-forward tune.disable-zero-copy-forwarding`;

export const GLOBAL_KEYWORDS: Keywords<LineSite> = {
  ...Object.fromEntries(WITHOUT_EFFECT.split(/\s+/).map((name) => [name, null])),
  ...GLOBAL_LOG_KEYWORDS,
  setenv: setEnv(true),
  presetenv: setEnv(false),
  unsetenv: (
    words,
    {
      whole: {
        global: { env },
      },
    },
  ) => {
    while (words.rest().length > 0) delete env[words.take('the name')];
  },
  'tune.http.maxhdr': onGlobal(
    (words, global) => (global.maxHeaders = Number(words.take('the number'))),
  ),
  'tune.bufsize': onGlobal(
    (words, global) => (global.maxHeadBytes = Number(words.take('the size'))),
  ),
  'stats timeout': onGlobal((words, global) => (global.cliTimeout = takeTime(words))),
  'stats socket': (
    words,
    {
      whole: {
        global: { cliSockets },
      },
    },
  ) => {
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
