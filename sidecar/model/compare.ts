// Compares two specs, of which a listener's or a pattern set's may be very long.
import { isDeepStrictEqual } from 'node:util';
import type { Steps } from '../base/slices.js';

export function* sameSpec(one: object, other: object): Steps<boolean> {
  if (Object.keys(one).length !== Object.keys(other).length) return false;
  for (const [key, value] of Object.entries(one)) {
    if (!Object.hasOwn(other, key)) return false;
    const counterpart: unknown = Reflect.get(other, key);
    if (!Array.isArray(value) || !Array.isArray(counterpart)) {
      if (isDeepStrictEqual(value, counterpart)) continue;
      return false;
    }
    if (value.length !== counterpart.length) return false;
    for (let at = 0; at < value.length; at++) {
      if (!isDeepStrictEqual(value[at], counterpart[at])) return false;
      yield;
    }
  }
  return true;
}
