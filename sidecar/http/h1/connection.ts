// What the two sides of HTTP/1 share: the readers, and the framing of outgoing bodies.
import type { Socket } from '../../net/socket.js';
import { Connection } from '../connection.js';
import type { Headers } from '../headers.js';
import type { RequestHead, ResponseHead } from '../message.js';
import type { HeaderCase } from '../mux.js';
import { BodyReader } from './body-reader.js';
import { Framing } from './framing.js';
import { HeadReader } from './head-reader.js';
import { serializeLastChunk, type BodyFraming } from './serialize.js';

const MAX_EVIDENCE = 4096;

export function evidenceOf(buffer: Buffer, start: number, end: number): Buffer {
  return Buffer.from(buffer.subarray(start, Math.min(end, start + MAX_EVIDENCE)));
}

/** The peer's own Connection field is gone by now, so one that says this comes from a rule or a filter. */
export function asksToClose({ headers }: RequestHead | ResponseHead): boolean {
  const value = headers.get('connection');
  return value !== undefined && /\bclose\b/i.test(value);
}

export abstract class H1Connection extends Connection {
  bytesSent = 0;
  protected readonly heads: HeadReader;
  protected readonly body: BodyReader;
  protected readonly framing = new Framing();
  /** How the body being sent is delimited. */
  protected outgoing: BodyFraming = 'none';
  /** For a body with a length: what is still to be sent. */
  protected owed = 0;

  constructor(socket: Socket) {
    super(socket);
    this.heads = new HeadReader(socket.driver.buffers);
    this.body = new BodyReader(this.heads);
  }

  /** A chunk's size line would have to be sent first. */
  get splices(): boolean {
    return this.outgoing !== 'chunked' && this.socket.splices;
  }

  data(buffer: Buffer, start: number, end: number): void {
    const size = end - start;
    // An empty chunk would end the body.
    if (size === 0 || this.outgoing === 'none') return;
    if (this.outgoing === 'length' && (this.owed -= size) < 0) {
      throw new Error('a body is longer than its head says');
    }
    const chunked = this.outgoing === 'chunked';
    if (chunked) this.sendText(`${size.toString(16)}\r\n`);
    this.bytesSent += size;
    this.socket.write(buffer, start, end);
    if (chunked) this.sendText('\r\n');
    this.touch();
  }

  protected endBody(trailers: Headers | null): void {
    if (this.outgoing === 'length' && this.owed > 0) {
      throw new Error('a body is shorter than its head says');
    }
    if (this.outgoing === 'chunked') this.sendText(serializeLastChunk(trailers));
    else if (this.outgoing === 'close') this.socket.shutdown();
    this.outgoing = 'none';
  }

  protected sendHeadText(text: string, spellings: HeaderCase): void {
    if (spellings === null) this.sendText(text);
    else this.sendText(text.replace(/(?<=\n)[^:\r]+/g, (name) => spellings.get(name) ?? name));
  }

  protected sendText(latin1: string): void {
    this.bytesSent += latin1.length;
    this.socket.writeText(latin1);
  }
}
