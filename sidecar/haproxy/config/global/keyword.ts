// Ways to define a keyword of the `global` section.
import type { Words } from '../../../rules/keyword.js';
import type { Global } from '../gathered/global.js';
import { launch } from '../launch.js';
import { note } from '../lines.js';
import type { LineSite } from '../proxy.js';

export type GlobalKeyword = (words: Words, site: LineSite) => unknown;

export function onGlobal(set: (words: Words, global: Global) => unknown): GlobalKeyword {
  return (words, { whole }) => set(words, whole.global);
}

/** For a setting of the process, which no resource can carry. */
export function noteUnlessLaunched(what: string, { whole, place }: LineSite): void {
  if (launch() === null) whole.notices.push(note(place, `${what} holds only under "pillion -f"`));
}
