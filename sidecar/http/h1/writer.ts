// Writes HTTP/1 messages for either side, framing their bodies.
import type { Socket } from '../../net/socket.js';
import type { Headers } from '../headers.js';
import type { RequestHead, ResponseHead } from '../message.js';
import type { HeaderCase } from '../mux.js';
import { serializeLastChunk, type BodyFraming } from './serialize.js';

/** The peer's own Connection field is gone by now, so one that says this comes from a rule or a filter. */
export function asksToClose({ headers }: RequestHead | ResponseHead): boolean {
  const value = headers.get('connection');
  return value !== undefined && /\bclose\b/i.test(value);
}

export class H1Writer {
  bytesSent = 0;
  /** How the body being sent is delimited. */
  private framing: BodyFraming = 'none';
  /** For a body with a length: what is still to be sent. */
  private owed = 0;

  constructor(private readonly socket: Socket) {}

  /** A chunk's size line would have to be sent first. */
  get splices(): boolean {
    return this.framing !== 'chunked' && this.socket.splices;
  }

  /** The body has a length, and all of it is written. */
  get satisfied(): boolean {
    return this.framing === 'length' && this.owed === 0;
  }

  /** Were the body to stop here, its framing would show that it is cut short. */
  get showsCut(): boolean {
    return this.framing === 'chunked' || (this.framing === 'length' && this.owed > 0);
  }

  head(text: string, spellings: HeaderCase): void {
    if (spellings === null) this.text(text);
    else this.text(text.replace(/(?<=\n)[^:\r]+/g, (name) => spellings.get(name) ?? name));
  }

  beginBody(framing: BodyFraming, length = 0): void {
    this.framing = framing;
    this.owed = length;
  }

  /** Returns whether it wrote anything. */
  data(buffer: Buffer, start: number, end: number): boolean {
    const size = end - start;
    // An empty chunk would end the body.
    if (size === 0 || this.framing === 'none') return false;
    if (this.framing === 'length') {
      this.owed -= size;
      if (this.owed < 0) throw new Error('a body is longer than its head says');
    }
    const chunked = this.framing === 'chunked';
    if (chunked) this.text(`${size.toString(16)}\r\n`);
    this.bytesSent += size;
    this.socket.write(buffer, start, end);
    if (chunked) this.text('\r\n');
    return true;
  }

  endBody(trailers: Headers | null): void {
    if (this.framing === 'length' && this.owed > 0) {
      throw new Error('a body is shorter than its head says');
    }
    if (this.framing === 'chunked') this.text(serializeLastChunk(trailers));
    else if (this.framing === 'close') this.socket.shutdown();
    this.framing = 'none';
  }

  private text(latin1: string): void {
    this.bytesSent += latin1.length;
    this.socket.writeText(latin1);
  }
}
