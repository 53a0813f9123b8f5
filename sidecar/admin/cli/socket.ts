// The runtime CLI's socket: lines of commands in, replies out, one command at a time.
import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync } from 'node:fs';
import net from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf, printable } from '../../base/diagnostics.js';
import { CLI_LEVELS, type CliLevel, type CliSocket } from '../../config/haproxy/global.js';
import { takeKeyword } from '../../config/haproxy/values.js';
import { parseAddress } from '../../net/address.js';
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { AdminServer } from '../http.js';
import type { CliSession, Command, Reply } from './command.js';
import { reportCommands } from './reports.js';
import { serverCommands } from './servers.js';

const MAX_LINE = 16_384;
const MAX_CLIENTS = 10;
const IDLE_TIMEOUT = 10_000;
const LINES_PER_TURN = 256;

function sessionCommand(
  summary: string,
  level: CliLevel,
  change: (session: CliSession) => unknown,
): Command {
  const run = (_: Words, session: CliSession): string[] => {
    change(session);
    return [];
  };
  return { usage: '', summary, level, run };
}

const COMMANDS: Record<string, Command> = {
  ...reportCommands,
  ...serverCommands,
  prompt: sessionCommand(
    'keeps the connection open for more lines, or stops doing so',
    'user',
    (session) => (session.interactive = !session.interactive),
  ),
  quit: sessionCommand(
    'ends the connection after this line',
    'user',
    (session) => (session.interactive = false),
  ),
  operator: sessionCommand(
    "lowers this connection's level",
    'operator',
    (session) => (session.level = 'operator'),
  ),
  user: sessionCommand(
    "lowers this connection's level",
    'user',
    (session) => (session.level = 'user'),
  ),
  help: {
    usage: '',
    summary: 'lists the commands',
    level: 'user',
    run: () =>
      Object.entries(COMMANDS)
        .map(([name, { usage, summary }]) => `  ${`${name} ${usage}`.trim()} : ${summary}`)
        .sort(),
  },
};

/** Commands are split at ";", and words at blanks, except after a backslash. */
function commandsOf(line: string): string[][] {
  const commands = line.match(/(?:\\.|[^;])+/g) ?? [];
  const split = commands.map(
    (command) => command.match(/(?:\\.|\S)+/g)?.map((word) => word.replace(/\\(.)/g, '$1')) ?? [],
  );
  return split.filter((words) => words.length > 0);
}

class Connection implements CliSession {
  interactive = false;

  constructor(
    readonly engine: Engine,
    public level: CliLevel,
    private readonly socket: net.Socket,
    private readonly timeout: number,
  ) {}

  get closed(): boolean {
    return this.socket.destroyed;
  }

  async serve(): Promise<void> {
    const { socket } = this;
    socket.setEncoding('utf8').setTimeout(this.timeout, () => socket.destroy());
    for await (const line of this.lines()) {
      if (line.length > MAX_LINE) {
        await this.reply([`The line is longer than ${MAX_LINE} characters.`]);
        break;
      }
      for (const words of commandsOf(line)) await this.reply(await this.run(new Words(words)));
      if (!this.interactive) break;
      socket.write('> ');
    }
    socket.end().resume();
  }

  /** A line that is too long is given as far as it has come. */
  private async *lines(): AsyncGenerator<string> {
    let pending = '';
    for await (const chunk of this.socket.iterator({ destroyOnReturn: false })) {
      const lines = (pending + chunk).split('\n');
      pending = lines.pop() ?? '';
      yield* lines;
      if (pending.length > MAX_LINE) break;
    }
    if (pending !== '') yield pending;
  }

  private async run(words: Words): Promise<Reply> {
    // The client is not the silent one while it waits for us.
    this.socket.setTimeout(0);
    try {
      const [, command] = takeKeyword(COMMANDS, words);
      if (CLI_LEVELS.indexOf(this.level) < CLI_LEVELS.indexOf(command.level))
        return ['Permission denied'];
      return await command.run(words, this);
    } catch (error) {
      return [messageOf(error)];
    } finally {
      this.socket.setTimeout(this.timeout);
    }
  }

  /** Lines are made only as fast as the client reads them. One blank line ends the reply. */
  private async reply(lines: Reply): Promise<void> {
    let count = 0;
    for await (const line of lines) {
      if (this.closed) return;
      await new Promise((resolve) => this.socket.write(`${printable(line)}\n`, resolve));
      if (++count % LINES_PER_TURN === 0) await nextTurn();
    }
    this.socket.write('\n');
  }
}

export async function startCli(
  engine: Engine,
  { address, level, mode = 0o600, timeout = IDLE_TIMEOUT }: CliSocket,
): Promise<AdminServer> {
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    socket.on('error', () => {});
    new Connection(engine, level, socket, timeout).serve().catch(() => socket.destroy());
  });
  server.maxConnections = MAX_CLIENTS;
  try {
    const where = address.startsWith('fd:') ? null : parseAddress(address);
    const path = where?.family === 'unix' && where.host[0] !== '\0' ? where.host : null;
    if (path !== null && lstatSync(path, { throwIfNoEntry: false })?.isSocket()) rmSync(path);
    // The file is made by listen() itself, and must at no moment be open to others.
    const umask = process.umask(0o177);
    try {
      server.listen(
        where === null
          ? { fd: Number(address.slice(3)) }
          : where.family === 'unix'
            ? { path: where.host }
            : where,
      );
    } finally {
      process.umask(umask);
    }
    await once(server, 'listening');
    if (path !== null) chmodSync(path, mode);
  } catch (error) {
    throw new Error(`cannot open the CLI socket ${address}: ${messageOf(error)}`, { cause: error });
  }
  server.on('error', (error) => engine.diagnostics.warn('cli', error.message));
  return { address, close: () => void server.close() };
}
