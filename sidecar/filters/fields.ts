// Checks and defaults for the kinds of field that the filters of access have in common.
import { isHopByHop, isToken } from '../http/headers.js';
import { withDashes } from '../http/spellings.js';
import type { TextMatch } from '../model/generated/types.js';
import { FieldError, type FieldPath } from '../model/resource.js';
import { compileMatch, type TextTest } from '../net/text-match.js';

export { compileMatch, type TextTest };

export function anyMatch(field: FieldPath, matches: readonly TextMatch[] = []): TextTest {
  const tests = matches.map((match, index) => compileMatch([...field, index], match));
  return (text) => tests.some((test) => test(text));
}

export function anyHeader(field: FieldPath, matches: readonly TextMatch[] = []): TextTest {
  return anyMatch(
    field,
    matches.map((match) => ({ ...match, ignoreCase: true })),
  );
}

/** As `anyHeader`, and also for each name that an application may read as one that matches. */
export function anySpelling(field: FieldPath, matches: readonly TextMatch[] = []): TextTest {
  const dashed = (text: string | undefined): string | undefined =>
    text && withDashes(text.toLowerCase());
  const asGiven = anyHeader(field, matches);
  const asDashed = anyHeader(
    field,
    matches.map(({ exact, prefix, suffix, contains, regex }) => ({
      exact: dashed(exact),
      prefix: dashed(prefix),
      suffix: dashed(suffix),
      contains: dashed(contains),
      regex,
    })),
  );
  return (name) => {
    const plain = withDashes(name);
    // A regular expression cannot be respelled, so the name is tried with underscores too.
    return asGiven(name) || asDashed(plain) || asGiven(plain.replaceAll('-', '_'));
  };
}

/** Whether a field says something of a message, and not where it goes or ends. */
export function isOrdinary(name: string): boolean {
  return !isHopByHop(name) && name !== 'content-length' && name !== 'host' && name !== 'expect';
}

export function ordinaryHeader(field: FieldPath, name = ''): string {
  if (!isToken(name)) throw new FieldError(field, `"${name}" is not a header name`);
  if (!isOrdinary(name.toLowerCase())) throw new FieldError(field, `cannot be "${name}"`);
  return name.toLowerCase();
}

export function duration(field: FieldPath, value: number, least = 1): number {
  if (value >= least && value < 2 ** 31) return value;
  throw new FieldError(field, `must be from ${least} ms to 24 days`);
}

/** Gives true for that share of its calls. */
export function chanceOf(field: FieldPath, percent = 100): () => boolean {
  if (!(percent >= 0 && percent <= 100)) throw new FieldError(field, 'must be from 0 to 100');
  return () => percent === 100 || Math.random() * 100 < percent;
}
