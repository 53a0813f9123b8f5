// Regular expressions from configuration, matched in time linear in the input.
import { createRequire } from 'node:module';
import type * as Re2 from 're2js';

const MAX_PATTERN_LENGTH = 4096;

/** Returns a test of whether a whole text matches. Throws if the pattern is not valid RE2. */
export function compileFullMatch(pattern: string, ignoreCase: boolean): (text: string) => boolean {
  if (pattern.length > MAX_PATTERN_LENGTH) {
    throw new Error(`a regular expression can have at most ${MAX_PATTERN_LENGTH} characters`);
  }
  // Loaded on first use, so that a configuration without expressions does not pay for it.
  const { RE2JS } = createRequire(import.meta.url)('re2js') as typeof Re2;
  const compiled = RE2JS.compile(pattern, ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
  return (text) => compiled.matches(text);
}
