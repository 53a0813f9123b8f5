// The options `user`, `uid`, `group` and `gid`, for the process and for socket files.
import { readFileSync } from 'node:fs';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { launch } from '../launch.js';
import { textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { noteUnlessLaunched } from './keyword.js';

export interface Owner {
  uid?: number;
  gid?: number;
}

type OwnerOption = (words: Words, owner: Owner, site: LineSite) => void;

function byNumber(key: keyof Owner): OwnerOption {
  return (words, owner, site) => {
    owner[key] = parseBounded(words.take('the number'), 0, 2 ** 31 - 1);
    noteUnlessLaunched(key, site);
  };
}

function byName(key: keyof Owner, what: string, database: string): OwnerOption {
  return (words, owner, site) => {
    const name = textOf(words.take('the name'));
    noteUnlessLaunched(what, site);
    // A file may be checked or converted on a machine that has other accounts.
    if (launch() === null) return;
    const entries = readFileSync(database, 'utf8')
      .split('\n')
      .map((line) => line.split(':'));
    const id = entries.find((fields) => fields[0] === name)?.[2];
    if (id === undefined) throw new Error(`${database} has no ${what} "${name}"; give its ${key}`);
    owner[key] = Number(id);
  };
}

export const OWNER_OPTIONS: Record<string, OwnerOption> = {
  uid: byNumber('uid'),
  gid: byNumber('gid'),
  user: byName('uid', 'user', '/etc/passwd'),
  group: byName('gid', 'group', '/etc/group'),
};
