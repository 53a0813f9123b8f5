// A pushed filter must not have the trust of the bootstrap's listener that it joins.
import { OWN_PACKAGE } from './schema.js';
import type { Held } from './translator.js';

/** What shows, in the JSON of routes, that they have code or name a file. */
const SIGNS = [OWN_PACKAGE, 'LuaPerRoute', 'LuaConfig', '"filename":'];

const verdicts = new WeakMap<Held, boolean>();

export function bringsFilters(held: Held): boolean {
  const { kind, message, origin, locate } = held;
  if (origin === undefined || locate !== undefined) return false;
  if (kind !== 'routes') return kind === 'extension';
  let verdict = verdicts.get(held);
  if (verdict === undefined) {
    // Not the bytes that came, since JSON can spell one name in many ways.
    const text = JSON.stringify(message);
    verdict = SIGNS.some((sign) => text.includes(sign));
    verdicts.set(held, verdict);
  }
  return verdict;
}
