// Makes the key that a cluster hashes, from the parts that a route lists.
import { randomBytes } from 'node:crypto';
import { isToken, type Headers } from '../../http/headers.js';
import type { HashCookie, HashKey } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { Slot } from '../../rules/slot.js';
import type { Stream } from '../../stream/stream.js';
import { cookieOf, setCookie } from '../cookies.js';
import { fieldReader, firstParameter } from '../field-match.js';
import { fieldValue } from '../header-edits.js';

/** A header that has several lines gives a list. */
type Read = (stream: Stream) => string | string[] | undefined;

/** The Set-Cookie values that the client is owed. */
const NEW_COOKIES = new Slot<string[]>();

function compileCookie(
  field: FieldPath,
  { name = '', lifetime, attributes = [] }: HashCookie,
): Read {
  if (!isToken(name)) throw new FieldError([...field, 'name'], `"${name}" is not a cookie's name`);
  const more = attributes.map((text, index) => fieldValue([...field, 'attributes', index], text));
  return ({ request, state }) => {
    if (request === null) return undefined;
    const sent = cookieOf(request.headers, name);
    if (sent || lifetime === undefined) return sent;
    const value = randomBytes(8).toString('hex');
    const owed = state.get(NEW_COOKIES) ?? state.set(NEW_COOKIES, []);
    // Shares of one route may each name the same cookie.
    const given = owed.find((cookie) => cookie.startsWith(`${name}=`));
    if (given !== undefined) return given.split('"')[1];
    owed.push(setCookie(name, value, lifetime, more));
    return value;
  };
}

function compilePart(
  field: FieldPath,
  { header, parameter, cookie, clientAddress }: HashKey,
): Read {
  if (cookie !== undefined) return compileCookie([...field, 'cookie'], cookie);
  if (clientAddress) return ({ source }) => (source.family === 'unix' ? undefined : source.host);
  if (parameter !== undefined) {
    const name = toByteString(parameter);
    return ({ request }) => (request === null ? undefined : firstParameter(request, name));
  }
  if (header === undefined)
    throw new FieldError(field, 'needs one of header, parameter, cookie and client_address');
  const read = fieldReader([...field, 'header'], header);
  return ({ request }) => (request === null ? undefined : read(request).sort());
}

/** It gives '' for a stream that has no key. For a table it gives the hash in digits, and an empty value counts. */
export function compileHashKeys(keys: readonly HashKey[]): (stream: Stream) => string {
  const reads = keys.map((key, index) => compilePart(['hashKeys', index], key));
  return (stream) => {
    const table = stream.cluster?.settings.balance.table ?? null;
    const parts: string[][] = [];
    for (let i = 0; i < reads.length; i++) {
      const read = reads[i](stream) ?? [];
      const values = typeof read === 'string' ? [read] : read;
      if (table === null ? values.join() !== '' : values.length > 0) parts.push(values);
      if (keys[i].last && parts.length > 0) break;
    }
    if (parts.length === 0) return '';
    return table === null ? parts.join('') : String(table.hashOf(parts));
  };
}

export function giveCookies({ ruleState }: Stream, headers: Headers): void {
  for (const cookie of ruleState?.get(NEW_COOKIES) ?? []) headers.add('set-cookie', cookie);
}
