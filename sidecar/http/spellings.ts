// Field names that an application may take for one: CGI, WSGI and PHP read x_user and x.user as x-user.
import type { Headers } from './headers.js';

export type NameTest = (name: string) => boolean;

/** The one spelling of all the names that may be read as this lower-case one. */
export function withDashes(name: string): string {
  return name.replace(/[^a-z\d-]/g, '-');
}

/** Holds for each of these names, however it is spelled. */
export function inAnySpelling(...names: readonly string[]): NameTest {
  const dashed = names.map(withDashes);
  // Most names differ in length, and so cost no new string.
  return (name) => {
    for (let i = 0; i < dashed.length; i++)
      if (name.length === dashed[i].length && withDashes(name) === dashed[i]) return true;
    return false;
  };
}

/** Removes the fields that may be read as `name`, but are not spelled so. */
export function removeLookalikes(headers: Headers, name: string): void {
  const isAlike = inAnySpelling(name);
  headers.removeIf((other) => other !== name && isAlike(other));
}
