// Reads and writes the cookies that keep a client with a server.
import { trimBlanks, type Headers } from '../http/headers.js';

/** The first of that name, without its quotes. */
export function cookieOf(headers: Headers, name: string): string | undefined {
  const pairs = headers.getAll('cookie').join(';').split(';').map(trimBlanks);
  const value = pairs.find((pair) => pair.startsWith(`${name}=`))?.slice(name.length + 1);
  return value?.replace(/^"(.*)"$/, '$1');
}

/** A Set-Cookie value. A `lifetime` of 0 ms is for the browser's session. */
export function setCookie(
  name: string,
  value: string,
  lifetime: number,
  attributes: readonly string[],
): string {
  const age = lifetime > 0 ? [`Max-Age=${Math.round(lifetime / 1000)}`] : [];
  return [`${name}="${value}"`, ...age, ...attributes, 'HttpOnly'].join('; ');
}
