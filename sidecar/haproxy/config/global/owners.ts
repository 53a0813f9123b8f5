// The options `user`, `uid`, `group` and `gid`, for the process and for socket files.
import { accountId, type AccountKind } from '../../../base/accounts.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { Owner } from '../gathered/sockets.js';
import { launch } from '../launch.js';
import { textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { noteUnlessLaunched } from './keyword.js';

type OwnerOption = (words: Words, owner: Owner, site: LineSite) => void;

function byNumber(key: keyof Owner): OwnerOption {
  return (words, owner, site) => {
    owner[key] = parseBounded(words.take('the number'), 0, 2 ** 31 - 1);
    noteUnlessLaunched(key, site);
  };
}

function byName(key: keyof Owner, what: AccountKind): OwnerOption {
  return (words, owner, site) => {
    const name = textOf(words.take('the name'));
    noteUnlessLaunched(what, site);
    // A file may be checked or converted on a machine that has other accounts.
    if (launch() !== null) owner[key] = accountId(what, name);
  };
}

export const OWNER_OPTIONS: Record<string, OwnerOption> = {
  uid: byNumber('uid'),
  gid: byNumber('gid'),
  user: byName('uid', 'user'),
  group: byName('gid', 'group'),
};
