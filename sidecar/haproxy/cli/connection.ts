// One client of the runtime CLI: runs its commands one at a time, and sends their replies.
import type { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Timer } from '../../base/clock.js';
import { messageOf, printable } from '../../base/diagnostics.js';
import { didYouMean } from '../../base/suggest.js';
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliLevel } from '../config/global.js';
import {
  needLevel,
  type CliHost,
  type CliSession,
  type Command,
  type Output,
  type Preferences,
  type Reply,
} from './command.js';
import { COMMANDS, helpLines, liveCommands } from './commands.js';
import { uptimeParts } from './info.js';
import { Input, type Request } from './input.js';

/** After this much of a reply, traffic gets a turn. */
const WRITE_SIZE = 16_384;
const PROBE_INTERVAL = 500;
const SEVERITY_NUMBERS = { err: 3, warning: 4, notice: 5, info: 6 };
const MAX_NAME_WORDS = 5;

function findCommand(words: readonly string[], engine: Engine): [string, Command, Words] | null {
  const tables = [COMMANDS, liveCommands(engine)];
  for (let length = Math.min(words.length, MAX_NAME_WORDS); length > 0; length--) {
    const name = words.slice(0, length).join(' ');
    const command = tables.find((table) => Object.hasOwn(table, name))?.[name];
    if (command !== undefined) return [name, command, new Words(words.slice(length))];
  }
  return null;
}

/** Offers the command that is spelt most alike, or else those that start alike. */
function unknownCommand(words: readonly string[], session: CliSession): Output[] {
  const hint = didYouMean(words.slice(0, 2).join(' '), Object.keys(COMMANDS));
  const isNear = (name: string): boolean =>
    hint === '' ? name.startsWith(`${words[0]} `) : hint.includes(`"${name}"`);
  const text = `Unknown command: '${words[0]}', but maybe one of the following ones is a better match:`;
  return [
    { severity: 'info', text },
    ...helpLines(session, isNear),
    ...helpLines(session, (name) => ['help', 'prompt', 'quit'].includes(name)),
  ];
}

export class Connection implements CliSession {
  readonly preferences: Preferences;
  worker: number | undefined;
  private readonly input: Input;
  /** Runs while we wait for the client, and never while it waits for us. */
  private readonly deadline: Timer;
  private readonly probe: Timer;
  private unsent = '';
  private quitting = false;

  constructor(
    readonly engine: Engine,
    readonly host: CliHost,
    public level: CliLevel,
    private readonly socket: Socket,
    timeout: number,
  ) {
    this.preferences = {
      mode: 'single',
      timedPrompt: false,
      severity: 'none',
      timeout,
      switches: new Set(),
    };
    this.input = new Input(socket);
    this.deadline = new Timer(engine.clock, { onTimer: () => socket.destroy() });
    this.probe = new Timer(engine.clock, { onTimer: () => this.checkPresence() });
    socket.on('end', () => this.checkPresence());
    socket.on('close', () => {
      this.deadline.cancel();
      this.probe.cancel();
    });
  }

  get closed(): boolean {
    return this.quitting || this.socket.destroyed;
  }

  get interrupted(): boolean {
    return this.closed || this.input.hasUnread;
  }

  close(): void {
    this.quitting = true;
  }

  async serve(): Promise<void> {
    do {
      const request = await this.read();
      if (request === null) break;
      const { commands, payload } = request;
      for (const words of commands)
        if (!this.quitting) await this.answer(words, words === commands.at(-1) ? payload : null);
      if (!this.closed && this.preferences.mode === 'prompt') this.unsent += this.prompt();
      await this.flush();
    } while (!this.closed && this.preferences.mode !== 'single');
    this.input.discard();
    this.socket.end(this.unsent);
    this.awaitClient();
  }

  /** A client that has closed its side may still be reading. On a Unix socket, an empty write tells. */
  private checkPresence(): void {
    if (!this.socket.writable) return;
    if (this.socket.writableLength === 0) this.socket.write('');
    this.engine.clock.tick();
    this.probe.start(PROBE_INTERVAL);
  }

  private awaitClient(): void {
    this.engine.clock.tick();
    if (!this.socket.destroyed) this.deadline.start(this.preferences.timeout || Infinity);
  }

  private prompt(): string {
    return this.preferences.timedPrompt ? `[${uptimeParts(2).join(':')}]> ` : '> ';
  }

  private async read(): Promise<Request | null> {
    this.awaitClient();
    try {
      return await this.input.request(() => {
        this.awaitClient();
        if (this.preferences.mode === 'prompt') this.socket.write('+ ');
      });
    } catch (error) {
      this.add({ severity: 'err', text: messageOf(error) });
      this.unsent += '\n';
      return null;
    } finally {
      this.deadline.stop();
    }
  }

  /** One blank line ends the reply. */
  private async answer(given: readonly string[], payload: readonly string[] | null): Promise<void> {
    try {
      if (given.length > 0) await this.send(await this.run(given, payload));
    } catch (error) {
      for (const text of messageOf(error).split('\n')) this.add({ severity: 'err', text });
    }
    if (!this.quitting) this.unsent += '\n';
    await this.flush();
  }

  private run(given: readonly string[], payload: readonly string[] | null): Reply | Promise<Reply> {
    const aimed = this.engine.workers !== null && /^@\d+$/.test(given[0]);
    this.worker = aimed ? Number(given[0].slice(1)) : undefined;
    const found = findCommand(aimed ? given.slice(1) : given, this.engine);
    if (found === null) return unknownCommand(given, this);
    const [name, command, words] = found;
    needLevel(this, command.level);
    this.engine.clock.tick();
    return this.host.run(name, command, words, this, command.takesPayload ? payload : null);
  }

  private async send(reply: Reply): Promise<void> {
    // The next item of an asynchronous reply may be long in coming, so nothing is held back for it.
    const enough = Symbol.asyncIterator in reply ? 0 : WRITE_SIZE;
    for await (const output of reply) {
      if (this.closed) return;
      this.add(output);
      if (this.unsent.length >= enough) await this.flush();
    }
  }

  private add(output: Output): void {
    if (typeof output === 'string') {
      // An empty line would be taken for the end of the reply.
      this.unsent += `${printable(output) || ' '}\n`;
    } else if ('raw' in output) {
      this.unsent += output.raw;
    } else {
      const { severity, text } = output;
      const prefixes = {
        none: '',
        number: `[${SEVERITY_NUMBERS[severity]}]: `,
        string: `[${severity}]: `,
      };
      this.add(prefixes[this.preferences.severity] + text);
    }
  }

  private async flush(): Promise<void> {
    const text = this.unsent;
    this.unsent = '';
    this.awaitClient();
    if (text !== '') await new Promise((resolve) => this.socket.write(text, resolve));
    this.deadline.stop();
    await nextTurn();
  }
}
