// Bodies that follow from a name, so that either end can tell a wrong byte, even in a cut body.
import { createCipheriv, createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** Each call of the result gives the next bytes of the named body. */
export function source(name) {
  const key = createHash('md5').update(name).digest();
  const cipher = createCipheriv('aes-128-ctr', key, Buffer.alloc(16));
  return (size) => cipher.update(Buffer.alloc(size));
}

/** Each call of the result gives a whole number below the bound. */
export function dice(name) {
  const next = source(name);
  return (bound) => next(4).readUInt32LE() % bound;
}

/** Bytes or fields that are not what was sent. Nothing excuses it. */
export class Mismatch extends Error {
  constructor(verdict, message) {
    super(message);
    this.verdict = verdict;
  }
}

export class Checker {
  size = 0;
  hash = createHash('sha256');

  constructor(name) {
    this.next = source(name);
  }

  take(chunk) {
    if (!this.next(chunk.length).equals(chunk))
      throw new Mismatch('bytes', `a wrong byte in the ${chunk.length} after ${this.size}`);
    this.size += chunk.length;
    this.hash.update(chunk);
  }

  /** For a body that has ended as if it were whole. */
  end(size) {
    if (this.size !== size) throw new Mismatch('bytes', `${this.size} bytes in place of ${size}`);
    return this.hash.digest('hex');
  }
}

/** The named body in uneven pieces. A slow one has a few, with pauses between them. */
export async function* pieces(name, size, slow) {
  const next = source(name);
  const roll = dice(`pieces of ${name}`);
  for (let left = size; left > 0;) {
    const piece = Math.min(left, 1 + roll(slow ? 1 + (size >> 2) : Math.max(size >> 1, 2048)));
    left -= piece;
    yield next(piece);
    if (slow) await sleep(roll(200));
  }
}
