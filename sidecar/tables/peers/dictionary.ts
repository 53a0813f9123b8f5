// Servers' names on one session: each is spelt out once, and is a small number from then on.
import { WireError, type Reader, type Writer } from './wire.js';

/** The numbers that we use; HAProxy keeps that many. */
const SENT_NAMES = 128;
const MAX_NUMBER = 1024;
const MAX_NAME = 1024;

export class Dictionary {
  private readonly sent = new Map<string, number>();
  private readonly received = new Map<number, string>();

  /** '' is no server. */
  write(out: Writer, name: string): void {
    const start = out.beginPart();
    const known = this.sent.get(name);
    if (known !== undefined) {
      out.number(known);
    } else if (name !== '') {
      const bytes = Buffer.from(name).toString('latin1');
      out.number(this.assign(name));
      out.number(bytes.length);
      out.text(bytes);
    }
    out.endPart(start);
  }

  read(body: Reader): string {
    const part = body.part();
    if (part.left === 0) return '';
    const number = part.number();
    if (number > MAX_NUMBER) throw new WireError(`a server's number is above ${MAX_NUMBER}`);
    if (part.left > 0) {
      const name = Buffer.from(part.text(part.number()), 'latin1').toString();
      this.received.set(number, name.length > MAX_NAME ? '' : name);
    }
    return this.received.get(number) ?? '';
  }

  private assign(name: string): number {
    let number = this.sent.size + 1;
    if (number > SENT_NAMES) {
      const [[oldest, freed]] = this.sent;
      this.sent.delete(oldest);
      number = freed;
    }
    this.sent.set(name, number);
    return number;
  }
}
