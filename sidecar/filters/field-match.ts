// Compiles conditions on the header fields and query parameters of a message, as they were sent.
import { isToken } from '../http/headers.js';
import { RequestHead, type ResponseHead } from '../http/message.js';
import type { FieldMatch } from '../model/generated/types.js';
import { FieldError, type FieldPath } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { compileMatch, type TextTest } from '../net/text-match.js';

type Head = RequestHead | ResponseHead;
export type HeadTest = (head: Head) => boolean;

const WHOLE_NUMBER = /^[+-]?\d+$/;

/** As the proxies before this one have reported it. */
export function schemeOf({ headers, scheme }: RequestHead): string {
  const reported = headers.get('x-forwarded-proto')?.toLowerCase();
  return reported === 'https' || reported === 'http' ? reported : scheme || 'http';
}

const PSEUDO_FIELDS: Record<string, ((request: RequestHead) => string) | undefined> = {
  ':method': ({ method }) => method,
  ':scheme': schemeOf,
  ':authority': ({ authority }) => authority,
  ':path': ({ target, pathStart }) => target.slice(pathStart),
};

/** Gives each line of the field. */
export function fieldReader(field: FieldPath, given = ''): (head: Head) => string[] {
  const name = given.toLowerCase();
  if (name === ':status') return (head) => (head instanceof RequestHead ? [] : [`${head.status}`]);
  const pseudo = name.startsWith(':') ? PSEUDO_FIELDS[name] : undefined;
  if (pseudo !== undefined) return (head) => (head instanceof RequestHead ? [pseudo(head)] : []);
  // No message has a field of another name, and a condition on its absence must still hold.
  if (name === '') throw new FieldError(field, 'is required');
  return isToken(name) ? ({ headers }) => headers.getAll(name) : () => [];
}

/** Not decoded. It is empty for a parameter that has no value. */
export function firstParameter({ query }: RequestHead, name: string): string | undefined {
  const pair = query?.split('&').find((one) => one === name || one.startsWith(`${name}=`));
  return pair?.slice(name.length + 1);
}

function compileComparison(field: FieldPath, { text, range }: FieldMatch): TextTest | null {
  if (text !== undefined) return compileMatch([...field, 'text'], text);
  if (range === undefined) return null;
  const { start = 0, end = 0 } = range;
  return (value) => WHOLE_NUMBER.test(value) && Number(value) >= start && Number(value) < end;
}

export function compileValues(field: FieldPath, match: FieldMatch): (values: string[]) => boolean {
  const { invert = false, absentAsEmpty = false } = match;
  const test = compileComparison(field, match);
  if (test === null) return (values) => (absentAsEmpty || values.length > 0) !== invert;
  const whenAbsent = absentAsEmpty && test('') !== invert;
  return (values) => (values.length === 0 ? whenAbsent : values.some(test) !== invert);
}

export function compileField(field: FieldPath, match: FieldMatch): HeadTest {
  const read = fieldReader([...field, 'name'], match.name);
  const holds = compileValues(field, match);
  return (head) => holds(read(head));
}

export function compileFirstParameter(
  field: FieldPath,
  match: FieldMatch,
): (request: RequestHead) => boolean {
  if (!match.name) throw new FieldError([...field, 'name'], 'is required');
  const name = toByteString(match.name);
  const holds = compileValues(field, match);
  return (request) => {
    const value = firstParameter(request, name);
    return holds(value === undefined ? [] : [value]);
  };
}

export function anyField(field: FieldPath, matches: readonly FieldMatch[]): HeadTest {
  const tests = matches.map((match, index) => compileField([...field, index], match));
  return (head) => tests.some((test) => test(head));
}

export function everyField(field: FieldPath, matches: readonly FieldMatch[]): HeadTest {
  const tests = matches.map((match, index) => compileField([...field, index], match));
  return (head) => tests.every((test) => test(head));
}

export function describeField({ name, text, range, invert }: FieldMatch): string {
  const { ignoreCase, ...comparison } = text ?? {};
  const [[kind, value] = []] = Object.entries(comparison);
  const numbers = range && `from ${range.start ?? 0} to below ${range.end ?? 0}`;
  const wanted = kind === undefined ? (numbers ?? 'present') : `${kind} "${value}"`;
  return `${name}${invert ? ' not' : ''} ${wanted}${ignoreCase ? ', in any case' : ''}`;
}
