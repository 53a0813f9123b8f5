// What is noted of a stream's cookies, for logs and for later rules.
import type { Direction } from './context.js';
import { Slot } from './slot.js';

/** The pairs that `capture cookie` has found. */
export const CAPTURED_COOKIES = new Slot<Partial<Record<Direction, string>>>();

/** What a cluster's cookie has done, as the last two letters of a termination state. */
export const COOKIE_FLAGS = new Slot<string>();
