// What a command of the runtime CLI is.
import type { CliLevel } from '../../config/haproxy/global.js';
import type { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';

export interface CliSession {
  readonly engine: Engine;
  level: CliLevel;
  /** The connection stays open after a line. */
  interactive: boolean;
  /** The client has gone. */
  readonly closed: boolean;
}

export type Reply = Iterable<string> | AsyncIterable<string>;

export interface Command {
  readonly usage: string;
  readonly summary: string;
  readonly level: CliLevel;
  /** Gives the reply's lines. What it throws is the reply too. */
  run(words: Words, session: CliSession): Reply | Promise<Reply>;
}
