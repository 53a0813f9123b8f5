// The `userlist` section.
import type { User } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { NoHashError, verifierOf } from '../../rules/users.js';
import { note, textOf, tolerate } from './lines.js';
import type { LineSite, SectionKind } from './proxy.js';
import { resourceOf } from './resource.js';
import { takeOptions } from './values.js';

function takeNames(words: Words): string[] {
  return textOf(words.take('the names')).split(',');
}

/** HAProxy takes any text for a hash. One that is none lets nobody in. */
function canLogIn({ name, password }: User, { whole, place }: LineSite): boolean {
  try {
    if (password !== undefined) verifierOf(password);
  } catch (error) {
    // Any other fault is reported with the resource.
    if (!(error instanceof NoHashError)) return true;
    whole.notices.push(note(place, `"${name}" cannot log in: ${error.message}`));
    return false;
  }
  return true;
}

export const userSection: SectionKind = (header, { whole, place }) => {
  const name = textOf(header.take("the list's name"));
  const users: User[] = [];
  const groups = new Map<string, string[]>();
  const taken = (whole.global.features.userLists ??= new Set()) as Set<string>;
  const isRepeat = taken.has(name);
  taken.add(name);
  if (isRepeat) whole.notices.push(`${place}  only the first userlist named "${name}" counts`);
  whole.finishers.push(() => {
    if (isRepeat) return [];
    const strangers = [...groups.values()]
      .flat()
      .filter((member) => !users.some((user) => user.name === member));
    const undeclared = users
      .flatMap((user) => user.groups ?? [])
      .filter((group) => !groups.has(group));
    for (const user of strangers) whole.problems.push(`${place}  there is no user "${user}"`);
    for (const group of undeclared) whole.problems.push(`${place}  there is no group "${group}"`);
    for (const user of users) {
      const joined = [...groups]
        .filter(([, members]) => members.includes(user.name ?? ''))
        .map(([group]) => group);
      user.groups = [...new Set([...(user.groups ?? []), ...joined])];
    }
    const admitted = users.filter((user) => canLogIn(user, { whole, place }));
    return [resourceOf('userList', place, { name, users: admitted })];
  });
  return {
    user: (words) => {
      const user: User = { name: textOf(words.take('the name')) };
      const option = ['password', 'insecure-password', 'groups'].includes(
        words.rest()[0] ?? 'groups',
      );
      // The usual message would quote the word, which may well be the password.
      if (!option) throw new Error('expected "password", "insecure-password" or "groups"');
      takeOptions(words, {
        password: () => (user.password = textOf(words.take('the hash'))),
        'insecure-password': () => (user.insecurePassword = textOf(words.take('the password'))),
        groups: () => (user.groups = takeNames(words)),
      });
      if (!users.some((known) => known.name === user.name)) return users.push(user);
      return tolerate(words, `only the first user named "${user.name}" counts`);
    },
    group: (words) =>
      groups.set(textOf(words.take('the name')), words.accept('users') ? takeNames(words) : []),
  };
};
