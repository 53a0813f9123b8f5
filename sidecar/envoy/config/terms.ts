// Envoy's matchers of text, and text in the rule language.
import type { TextMatch } from '../../model/generated/types.js';
import type { Part } from './part.js';

/** Text that stands for itself in a format. */
export function literal(text: string): string {
  return text.replaceAll('%', '%%');
}

export function escapeRegex(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}

export function textMatchOf(matcher: Part): TextMatch {
  const kind = matcher.which('exact', 'prefix', 'suffix', 'contains');
  const ignoreCase = matcher.flag('ignore_case');
  if (kind !== undefined) return { [kind]: matcher.text(kind), ignoreCase };
  return { regex: (matcher.part('safe_regex') ?? matcher.unsupported()).text('regex') };
}

/** The comparison of a HeaderMatcher; null if it has none of text. */
export function headerTextOf(matcher: Part): TextMatch | null {
  const old = matcher.which('exact_match', 'prefix_match', 'suffix_match', 'contains_match');
  // Envoy takes an empty one for a test of presence.
  if (old === 'exact_match' && matcher.text(old) === '') return null;
  if (old !== undefined) return { [old.replace('_match', '')]: matcher.text(old) };
  if (matcher.has('safe_regex_match'))
    return { regex: matcher.need('safe_regex_match').text('regex') };
  return matcher.has('string_match') ? textMatchOf(matcher.need('string_match')) : null;
}
