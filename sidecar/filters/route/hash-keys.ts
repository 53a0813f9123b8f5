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

type Read = (stream: Stream) => string | undefined;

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
  return ({ request }) => (request === null ? undefined : read(request).sort().join(','));
}

/** It gives '' for a stream that has no key. */
export function compileHashKeys(keys: readonly HashKey[]): (stream: Stream) => string {
  const parts = keys.map((key, index) => compilePart(['hashKeys', index], key));
  return (stream) => {
    let key = '';
    for (let i = 0; i < parts.length; i++) {
      key += parts[i](stream) ?? '';
      if (keys[i].last && key !== '') break;
    }
    return key;
  };
}

export function giveCookies({ ruleState }: Stream, headers: Headers): void {
  for (const cookie of ruleState?.get(NEW_COOKIES) ?? []) headers.add('set-cookie', cookie);
}
