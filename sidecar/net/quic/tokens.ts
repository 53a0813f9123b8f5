// Retry tokens, by which a client shows that it receives at its address before anything is kept for it.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Place } from './library.js';

const LIFE = 10_000;
const TIME_BYTES = 6;
const SEAL_BYTES = 16;

export class RetryTokens {
  private readonly key = randomBytes(32);

  /** `first` is the connection id that the client chose, and `next` the one that it must come back with. */
  issue(from: Place, first: Uint8Array, next: Uint8Array, now: number): Buffer {
    const content = Buffer.concat([Buffer.alloc(TIME_BYTES), first]);
    content.writeUIntBE(Math.floor(now), 0, TIME_BYTES);
    return Buffer.concat([this.seal(from, next, content), content]);
  }

  /** The id that the client first chose; null unless the token is ours, fresh, and for this client. */
  redeem(token: Uint8Array, from: Place, id: Uint8Array, now: number): Buffer | null {
    if (token.length < SEAL_BYTES + TIME_BYTES) return null;
    const content = Buffer.from(token.subarray(SEAL_BYTES));
    if (!timingSafeEqual(token.subarray(0, SEAL_BYTES), this.seal(from, id, content))) return null;
    return now - content.readUIntBE(0, TIME_BYTES) > LIFE ? null : content.subarray(TIME_BYTES);
  }

  private seal({ host, port }: Place, id: Uint8Array, content: Buffer): Buffer {
    const mac = createHmac('sha256', this.key).update(`${host} ${port} ${id.length} `);
    return mac.update(id).update(content).digest().subarray(0, SEAL_BYTES);
  }
}
