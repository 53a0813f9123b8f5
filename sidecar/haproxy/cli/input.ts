// Reads what a CLI client sends: lines of commands, and their payloads.
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';

const MAX_LINE = 16_384;
const MAX_PAYLOAD = 1 << 20;

export interface Request {
  /** The words of each command. An empty one has none. */
  readonly commands: readonly string[][];
  /** It belongs to the last command. */
  readonly payload: readonly string[] | null;
}

/** Commands are split at ";", and words at blanks, except after a backslash. */
function commandsOf(line: string): string[][] {
  const commands = `${line};`.match(/(?:\\.|[^;])*;/gs) ?? [];
  const split = commands.map((command) => command.slice(0, -1).match(/(?:\\.|[^ \t])+/gs) ?? []);
  return split.map((words) => words.map((word) => word.replace(/\\(.)/gs, '$1')));
}

export class Input {
  private pending = '';
  private ended = false;
  private lent = false;
  private wake = (): void => {};

  constructor(private readonly socket: Socket) {
    socket.setEncoding('latin1').on('data', (chunk: string) => {
      if (this.ended || this.lent) return;
      this.pending += chunk;
      if (this.pending.length > MAX_LINE) socket.pause();
      this.wake();
    });
    const end = (): void => {
      this.ended = true;
      this.wake();
    };
    socket.on('end', end).on('close', end);
  }

  get hasUnread(): boolean {
    return this.pending !== '';
  }

  /** Drops all that comes from now on. Unread bytes would turn the close into a reset. */
  discard(): void {
    this.ended = true;
    this.socket.resume();
  }

  /** Sends all unread input to another reader, until the result is called. */
  lend(reader: Writable): () => void {
    reader.write(this.pending, 'latin1');
    this.pending = '';
    this.lent = true;
    if (this.ended) reader.end();
    else this.socket.pipe(reader.setDefaultEncoding('latin1'));
    return () => {
      this.socket.unpipe(reader);
      this.lent = false;
    };
  }

  /** Null at the end of the input. After an error, nothing more can be read. */
  async request(beforePayloadLine: () => void): Promise<Request | null> {
    const line = await this.line();
    if (line === null) return null;
    const marker = /[ \t]<<([^ \t;]{0,64})$/.exec(line);
    if (marker === null) return { commands: commandsOf(line), payload: null };
    const payload: string[] = [];
    for (let size = 0; size <= MAX_PAYLOAD;) {
      beforePayloadLine();
      const next = await this.line();
      if (next === null) throw new Error('The payload has no end, so the line was not run.');
      if (next === marker[1]) return { commands: commandsOf(line.slice(0, marker.index)), payload };
      payload.push(next);
      size += next.length + 1;
    }
    throw new Error(`The payload is longer than ${MAX_PAYLOAD} bytes.`);
  }

  private async line(): Promise<string | null> {
    for (;;) {
      const newline = this.pending.indexOf('\n');
      const length = newline < 0 ? this.pending.length : newline;
      if (length > MAX_LINE) throw new Error(`The line is longer than ${MAX_LINE} bytes.`);
      // The last line needs no newline, unless it is cut short by a timeout or a reset.
      if (newline >= 0 || (length > 0 && this.socket.readableEnded)) {
        const line = this.pending.slice(0, length);
        this.pending = this.pending.slice(length + 1);
        return line.replace(/\r$/, '');
      }
      if (this.ended) return null;
      this.socket.resume();
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}
