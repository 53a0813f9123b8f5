// Reads from a response how long its server wants a retry to wait.
import type { ResponseHead } from '../http/message.js';

export interface WaitField {
  readonly name: string;
  /** It has a time in seconds since 1970, and not a number of seconds. */
  readonly isTime: boolean;
}

export interface AskedWait {
  readonly fields: readonly WaitField[];
  readonly longest: number;
}

/** In milliseconds; null if no field names a wait that is allowed. `now` is in milliseconds since 1970. */
export function askedWaitOf(
  { fields, longest }: AskedWait,
  { headers }: ResponseHead,
  now: number,
): number | null {
  for (const { name, isTime } of fields) {
    const text = headers.get(name) ?? '';
    if (!/^\d{1,15}$/.test(text)) continue;
    const seconds = isTime ? Number(text) - Math.floor(now / 1000) : Number(text);
    const wait = seconds * 1000;
    // Clients that were all told the same must not all come back at once.
    if (wait > 0 && wait <= longest) return wait * (1 + Math.random() / 2);
  }
  return null;
}
