// Regular expressions from configuration, matched in time linear in the input.
import type * as Re2 from 're2js';
import { loadPackage } from './load.js';

export const MAX_PATTERN_LENGTH = 4096;
/** Each search may read the rest of the text, so a replacement of every match stops after this many. */
export const MAX_REPLACEMENTS = 256;

function expand(template: string, matcher: Re2.Matcher): string {
  return template.replace(/\\(\d)/g, (_, digit: string) =>
    Number(digit) > matcher.groupCount() ? '' : (matcher.group(Number(digit)) ?? ''),
  );
}

/** In a template, \0 to \9 stand for the match and its groups. */
export class Regex {
  private readonly compiled: Re2.RE2JS;

  /** Throws if the pattern is not valid RE2. */
  constructor(pattern: string, ignoreCase = false) {
    if (pattern.length > MAX_PATTERN_LENGTH) {
      throw new Error(`a regular expression can have at most ${MAX_PATTERN_LENGTH} characters`);
    }
    // Loaded on first use, so that a configuration without expressions does not pay for it.
    const { RE2JS } = loadPackage<typeof Re2>('re2js');
    this.compiled = RE2JS.compile(pattern, ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
  }

  matchesWhole(text: string): boolean {
    return this.compiled.matches(text);
  }

  test(text: string): boolean {
    return this.compiled.test(text);
  }

  /** The first match, and then each of its groups. */
  groups(text: string): string[] | undefined {
    const matcher = this.compiled.matcher(text);
    if (!matcher.find()) return undefined;
    return Array.from({ length: matcher.groupCount() + 1 }, (_, at) => matcher.group(at) ?? '');
  }

  /** Each match is good until the next is asked for. */
  *each(
    text: string,
  ): Generator<{ start: number; end: number; group(number: number): string | undefined }> {
    const matcher = this.compiled.matcher(text);
    const group = (number: number): string | undefined =>
      number > matcher.groupCount() ? undefined : (matcher.group(number) ?? undefined);
    while (matcher.find()) yield { start: matcher.start(), end: matcher.end(), group };
  }

  /** The template, filled from the first match; undefined if there is none. */
  rewrite(text: string, template: string): string | undefined {
    const matcher = this.compiled.matcher(text);
    return matcher.find() ? expand(template, matcher) : undefined;
  }

  /** The text with the first match, or every one, replaced. Undefined if there are too many. */
  replace(text: string, template: string, all: boolean): string | undefined {
    return this.substitute(text, template, all, false);
  }

  /** As RE2's own GlobalReplace, which passes over an empty match right after another match. */
  replaceAll(text: string, template: string): string | undefined {
    return this.substitute(text, template, true, true);
  }

  private substitute(
    text: string,
    template: string,
    all: boolean,
    skipsAdjacent: boolean,
  ): string | undefined {
    const matcher = this.compiled.matcher(text);
    let result = '';
    let copied = 0;
    for (let count = 0; (all || count === 0) && matcher.find(); count++) {
      if (count === MAX_REPLACEMENTS) return undefined;
      if (skipsAdjacent && count > 0 && matcher.end() === copied) continue;
      result += text.slice(copied, matcher.start()) + expand(template, matcher);
      copied = matcher.end();
    }
    return result + text.slice(copied);
  }
}
