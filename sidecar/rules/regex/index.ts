// The regular expressions of rules: RE2, and in HAProxy's manner also what only PCRE has.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { MAX_PATTERN_LENGTH, MAX_REPLACEMENTS, Regex } from '../../base/regex.js';
import type { Match } from './backtracker.js';

export type RuleRegex = Pick<Regex, 'test' | 'rewrite' | 'replace'>;

interface Matcher {
  test(text: string): boolean;
  matches(text: string): Iterable<Match>;
}

/** Beside \0 to \9 there is \xHH, and a backslash before anything else stands for that character. */
function expand(template: string, match: Match): string {
  return template.replace(/\\(x[\da-f]{2}|.)/gis, (_, code: string) => {
    if (code.length > 1) return String.fromCharCode(parseInt(code.slice(1), 16));
    return /\d/.test(code) ? (match.group(Number(code)) ?? '') : code;
  });
}

function matcherOf(pattern: string, ignoreCase: boolean): Matcher {
  try {
    const regex = new Regex(pattern, ignoreCase);
    return { test: (text) => regex.test(text), matches: (text) => regex.each(text) };
  } catch (error) {
    if (pattern.length > MAX_PATTERN_LENGTH) throw error;
  }
  const { Backtracker } = loadPart(() => import('./backtracker.js'));
  try {
    const backtracker = new Backtracker(pattern, ignoreCase);
    return {
      test: (text) => !backtracker.matches(text).next().done,
      matches: (text) => backtracker.matches(text),
    };
  } catch (error) {
    throw new Error(`error parsing regexp \`${pattern}\`: ${messageOf(error)}`, { cause: error });
  }
}

export function compileRegex(pattern: string, ignoreCase: boolean, asHaproxy = false): RuleRegex {
  if (!asHaproxy) return new Regex(pattern, ignoreCase);
  const { test, matches } = matcherOf(pattern, ignoreCase);
  return {
    test,
    rewrite(text, template) {
      const [match] = matches(text);
      return match && expand(template, match);
    },
    replace(text, template, all) {
      let result = '';
      let copied = 0;
      let count = 0;
      for (const match of matches(text)) {
        if (count++ === MAX_REPLACEMENTS) return undefined;
        result += text.slice(copied, match.start) + expand(template, match);
        copied = match.end;
        if (!all) break;
      }
      return result + text.slice(copied);
    },
  };
}
