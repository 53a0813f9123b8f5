// Random trace and span ids, cut from a string that is made a few hundred ids at a time.
import { randomBytes } from 'node:crypto';

const POOL_BYTES = 4096;

export class Ids {
  private digits = '';
  private used = 0;

  trace(): string {
    return this.take(32);
  }

  span(): string {
    return this.take(16);
  }

  private take(length: number): string {
    if (this.used + length > this.digits.length) {
      this.digits = randomBytes(POOL_BYTES).toString('hex');
      this.used = 0;
    }
    return this.digits.slice(this.used, (this.used += length));
  }
}
