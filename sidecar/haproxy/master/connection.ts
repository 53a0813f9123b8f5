// One client of the master CLI: answers its commands, or passes them to a worker.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { messageOf, printable } from '../../base/diagnostics.js';
import { Input } from '../cli/input.js';
import type { CliLevel } from '../config/global.js';
import {
  ageOf,
  MASTER_COMMANDS,
  MODES,
  permits,
  SESSION_COMMANDS,
  type MasterCommand,
  type MasterSession,
} from './commands.js';
import type { Supervisor, Worker } from './supervisor.js';

const MAX_NAME_WORDS = 3;
const PAYLOAD_END = 'end-of-the-masters-payload';

const escapeWord = (word: string): string => word.replace(/[\\; \t]/g, '\\$&');

function findCommand(
  table: typeof MASTER_COMMANDS,
  words: string[],
): [MasterCommand, string[]] | null {
  for (let length = MAX_NAME_WORDS; length > 0; length--) {
    const name = words.slice(0, length).join(' ');
    if (Object.hasOwn(table, name)) return [table[name], words.slice(length)];
  }
  return null;
}

function lineOf(commands: readonly string[][], payload: readonly string[] | null): string {
  const line = commands.map((words) => words.map(escapeWord).join(' ')).join('; ');
  if (payload === null) return `${line}\n`;
  return [`${line} <<${PAYLOAD_END}`, ...payload, PAYLOAD_END, ''].join('\n');
}

export class MasterConnection implements MasterSession {
  readonly modes = new Set<string>();
  prompt: MasterSession['prompt'] = 'n';
  timed = false;
  quitting = false;
  /** Where commands with no prefix go. Null is the master. */
  private target: Worker | null = null;
  private readonly input: Input;

  constructor(
    readonly supervisor: Supervisor,
    public level: CliLevel,
    private readonly socket: Socket,
  ) {
    this.input = new Input(socket);
  }

  async serve(): Promise<void> {
    try {
      do {
        const request = await this.input.request(() => {});
        if (request === null) break;
        await this.runLine(request.commands, request.payload);
        if (this.prompt === 'p' && !this.quitting) await this.write(this.promptText());
      } while (!this.quitting && this.prompt !== 'n');
    } catch (error) {
      await this.write(`${printable(messageOf(error))}\n`);
    }
    this.input.discard();
    this.socket.end();
  }

  private async runLine(
    commands: readonly string[][],
    payload: readonly string[] | null,
  ): Promise<void> {
    for (const [index, words] of commands.entries()) {
      if (this.quitting) return;
      const [prefix, ...rest] = words;
      if (prefix.startsWith('@@')) {
        const all = [rest, ...commands.slice(index + 1)].filter((one) => one.length > 0);
        return this.handOver(this.workerFor(prefix) ?? this.supervisor.current, all, payload);
      }
      const own = words === commands.at(-1) ? payload : null;
      if (!prefix.startsWith('@')) await this.run(this.target, words, own);
      else if (rest.length > 0) await this.run(this.workerFor(prefix), rest, own);
      else this.target = this.workerFor(prefix);
    }
  }

  private workerFor(prefix: string): Worker | null {
    const { current, leaving } = this.supervisor;
    const name = prefix.replace(/^@@?/, '');
    if (['', '0', 'master'].includes(name)) return null;
    if (name === '1') return current;
    const worker = [current, ...leaving].find(({ pid }) => name === `!${pid}`);
    if (worker !== undefined) return worker;
    if (name === `!${process.pid}`) return null;
    throw new Error(`Can't find the target PID matching the prefix '${prefix}'`);
  }

  private async run(
    worker: Worker | null,
    words: string[],
    payload: readonly string[] | null,
  ): Promise<void> {
    const found = findCommand(worker === null ? MASTER_COMMANDS : SESSION_COMMANDS, words);
    if (found !== null) {
      const [command, rest] = found;
      const allowed = permits(this, command.level);
      return this.reply(allowed ? await command.run(this, rest) : ['Permission denied']);
    }
    const target = worker ?? (this.modes.has('mcli-debug-mode') ? this.supervisor.current : null);
    if (target === null)
      return this.reply([
        `Unknown command: '${words[0]}'; "help" lists the master's, and "@1" leads to a worker's.`,
      ]);
    const channel = target.connect();
    const setup = this.setup();
    channel.end(lineOf([...setup, words], payload), 'latin1');
    await this.relay(channel, setup.length);
  }

  /** The worker reads the client itself, until its commands are done or its session ends. */
  private async handOver(
    worker: Worker,
    commands: string[][],
    payload: readonly string[] | null,
  ): Promise<void> {
    const channel = worker.connect();
    const setup = this.setup();
    const interactive = commands.length === 0;
    if (interactive && this.prompt !== 'n')
      setup.push(['prompt', ...(this.timed ? ['timed'] : []), this.prompt]);
    if (setup.length + commands.length > 0) {
      const keepsOpen = interactive && this.prompt === 'n';
      if (keepsOpen) setup.push(['prompt', 'i']);
      channel.write(lineOf([...setup, ...commands], payload), 'latin1');
    }
    const takeBack = this.input.lend(channel);
    await this.relay(channel, setup.length);
    takeBack();
  }

  /** The commands that give a worker's session the level and the modes of this one. */
  private setup(): string[][] {
    if (this.level !== 'admin') return [[this.level]];
    return [...this.modes].filter((mode) => mode !== 'mcli-debug-mode').map((mode) => [mode, 'on']);
  }

  /** Each command of the setup answers with one blank line, which is left out. */
  private async relay(channel: Duplex, blankLines: number): Promise<void> {
    const leave = (): void => void channel.destroy();
    this.socket.once('close', leave);
    let skip = blankLines;
    try {
      for await (const chunk of channel as AsyncIterable<Buffer>) {
        await this.write(chunk.subarray(skip));
        skip = Math.max(skip - chunk.length, 0);
      }
    } finally {
      this.socket.off('close', leave);
    }
  }

  private async reply(lines: string[] | null): Promise<void> {
    if (lines !== null) await this.write([...lines.map(printable), '', ''].join('\n'));
  }

  private write(data: string | Buffer): Promise<void> {
    return new Promise((resolve) => this.socket.write(data, () => resolve()));
  }

  private promptText(): string {
    const { target, supervisor } = this;
    const time = this.timed
      ? `[${ageOf(target?.startedAt ?? performance.timeOrigin).join(':')}] `
      : '';
    const letters = Object.entries(MODES).map(([name, letter]) =>
      this.modes.has(name) ? letter : '',
    );
    const modes = this.modes.size > 0 ? `(${letters.join('')})` : '';
    const failure = target === null && supervisor.reloads.failed > 0 ? '[ReloadFailed]' : '';
    return `${time}${target?.pid ?? 'master'}${modes}${failure}> `;
  }
}
