// The `userlist` section.
import type { User } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { textOf } from './lines.js';
import type { SectionKind } from './proxy.js';
import { resourceOf } from './resource.js';
import { takeOptions } from './values.js';

function takeNames(words: Words): string[] {
  return textOf(words.take('the names')).split(',');
}

export const userSection: SectionKind = (header, { whole, place }) => {
  const name = textOf(header.take("the list's name"));
  const users: User[] = [];
  const groups = new Map<string, string[]>();
  whole.finishers.push(() => {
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
    return [resourceOf('userList', place, { name, users })];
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
      users.push(user);
    },
    group: (words) =>
      groups.set(textOf(words.take('the name')), words.accept('users') ? takeNames(words) : []),
  };
};
