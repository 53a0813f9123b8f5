// Compiles a TextMatch, for text that has a character for each byte.
import { Regex } from '../base/regex.js';
import type { TextMatch } from '../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../model/resource.js';
import { toByteString } from './latin1.js';

export type TextTest = (text: string) => boolean;

export function compileMatch(field: FieldPath, match: TextMatch): TextTest {
  const { exact, prefix, suffix, contains, regex, ignoreCase = false } = match;
  if (regex !== undefined) {
    const compiled = within([...field, 'regex'], () => new Regex(toByteString(regex), ignoreCase));
    return (text) => compiled.matchesWhole(text);
  }
  const given = exact ?? prefix ?? suffix ?? contains;
  if (given === undefined)
    throw new FieldError(field, 'needs one of exact, prefix, suffix, contains and regex');
  const fold = (text: string): string => (ignoreCase ? text.toLowerCase() : text);
  const wanted = fold(toByteString(given));
  if (exact !== undefined) return (text) => fold(text) === wanted;
  if (prefix !== undefined) return (text) => fold(text).startsWith(wanted);
  if (suffix !== undefined) return (text) => fold(text).endsWith(wanted);
  return (text) => fold(text).includes(wanted);
}
