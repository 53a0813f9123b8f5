// What a command of the runtime CLI is, and what it has to work with.
import type { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import { CLI_LEVELS, type CliLevel } from '../config/global.js';
import type { Translation } from '../config/translate.js';
import { Outages } from './outages.js';

export type Runner = (
  name: string,
  command: Command,
  ...call: Parameters<Command['run']>
) => Reply | Promise<Reply>;

/** What all CLI sockets of one sidecar share. */
export class CliHost {
  readonly sockets = new Set<{ readonly address: string; readonly level: CliLevel }>();
  /** The numbers by which `#id` names pattern sets. None is given twice. */
  readonly setIds = new Map<string, number>();
  nextSetId = 0;
  /** The clients that its sockets have now. */
  clients = 0;
  /** The process's age as the first socket or service asked for it, in milliseconds. */
  readonly bootTime = performance.now();
  /** The messages of the start, or of the last reload that was applied. */
  startupLogs: readonly string[] = [];
  /** Runs a command. Where there are workers, they put another in its place. */
  run: Runner = (_name, command, words, session, payload) => command.run(words, session, payload);
  private outages: Outages | null = null;

  constructor(
    readonly nodeId?: string,
    /** The haproxy.cfg in force, if there is one. */
    readonly haproxy: () => Translation | null = () => null,
    /** In bytes. */
    readonly memoryLimit: () => number = () => Infinity,
  ) {}

  /** Outages are followed from the first call on. */
  watch(engine: Engine): Outages {
    return (this.outages ??= new Outages(engine));
  }
}

/** What a client can set for its own connection. */
export interface Preferences {
  /** `single` closes after one line. `interactive` stays open, and `prompt` also shows a prompt. */
  mode: 'single' | 'interactive' | 'prompt';
  timedPrompt: boolean;
  severity: 'none' | 'number' | 'string';
  /** How long the client may be silent, or leave a reply unread, in milliseconds. */
  timeout: number;
  readonly switches: Set<'expert-mode' | 'experimental-mode'>;
}

export interface CliSession {
  readonly engine: Engine;
  readonly host: CliHost;
  /** The worker that the command names, as in "@2 show sess". */
  readonly worker?: number;
  readonly preferences: Preferences;
  level: CliLevel;
  /** The client has gone, or has said `quit`. */
  readonly closed: boolean;
  /** It is closed, or the client has sent more: the sign for a command that never ends to stop. */
  readonly interrupted: boolean;
  close(): void;
}

export type Severity = 'info' | 'notice' | 'warning' | 'err';

/**
 * A string is a line, whose control characters are escaped as it is sent. A message is a line with
 * a severity, for `set severity-output`. `raw` is sent as it is, with no newline.
 */
export type Output =
  string | { readonly severity: Severity; readonly text: string } | { readonly raw: string };

/** It is taken only as fast as the client reads. */
export type Reply = Iterable<Output> | AsyncIterable<Output>;

export interface Command {
  readonly usage: string;
  readonly summary: string;
  readonly level: CliLevel;
  readonly takesPayload?: boolean;
  /** Words and the payload's lines have one character for each byte. What it throws is the reply too. */
  run(words: Words, session: CliSession, payload: readonly string[] | null): Reply | Promise<Reply>;
}

export type Commands = Record<string, Command>;

export function message(text: string): Output[] {
  return [{ severity: 'info', text }];
}

export function permits(session: CliSession, level: CliLevel): boolean {
  return CLI_LEVELS.indexOf(session.level) >= CLI_LEVELS.indexOf(level);
}

export function needLevel(session: CliSession, level: CliLevel): void {
  if (!permits(session, level)) throw new Error('Permission denied');
}

/** Call it before changing anything, so that a mistyped command has no effect. */
export function endOf(words: Words): void {
  const [extra] = words.rest();
  if (extra !== undefined) throw new Error(`unexpected "${extra}"`);
}

/** A command with no arguments. As in HAProxy, any that are given are passed over. */
export function plain(
  level: CliLevel,
  summary: string,
  run: (session: CliSession) => Reply,
): Command {
  return {
    usage: '',
    summary,
    level,
    run: (_words, session) => run(session),
  };
}
