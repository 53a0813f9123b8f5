// The global keywords about the process itself, which `pillion -f` acts on.
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import type { ProcessSettings } from '../gathered/global.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite } from '../proxy.js';
import { takeTime } from '../values.js';
import { noteUnlessLaunched, type GlobalKeyword } from './keyword.js';
import { OWNER_OPTIONS } from './owners.js';

function takeNode(words: Words): string {
  const name = textOf(words.take('the name'));
  if (/^[\w.-]+$/.test(name)) return name;
  throw new Error(`a node's name has only letters, digits and "-_.", unlike "${name}"`);
}

/** The root itself confines nothing, and only says that no jail is wanted. */
function takeJail(words: Words): string | undefined {
  const folder = textOf(words.take('the folder'));
  return folder === '/' ? undefined : folder;
}

const SETTINGS: Record<string, (words: Words) => ProcessSettings> = {
  daemon: () => ({ daemon: true }),
  quiet: () => ({ quiet: true }),
  'zero-warning': () => ({ zeroWarning: true }),
  pidfile: (words) => ({ pidFile: textOf(words.take('the file')) }),
  chroot: (words) => ({ jail: takeJail(words) }),
  noreuseport: () => ({ noReusePort: true }),
  node: (words) => ({ node: takeNode(words) }),
  description: (words) => ({
    description: textOf([words.take('the text'), ...words.takeRest()].join(' ')),
  }),
  'close-spread-time': (words) => ({
    closeSpread: words.accept('infinite') ? Infinity : takeTime(words),
  }),
  'mworker-max-reloads': (words) => ({
    maxReloads: parseBounded(words.take('the number'), 0, 2 ** 31 - 1),
  }),
  grace: (words) => ({ grace: takeTime(words) }),
  'hard-stop-after': (words) => ({ hardStopAfter: takeTime(words) }),
};

export const processKeywords: Keywords<LineSite> = Object.fromEntries([
  ...Object.entries(SETTINGS).map(([name, read]): [string, GlobalKeyword] => [
    name,
    (words, site) => {
      Object.assign(site.whole.global.process, read(words));
      noteUnlessLaunched(name, site);
    },
  ]),
  ...Object.entries(OWNER_OPTIONS).map(([name, read]): [string, GlobalKeyword] => [
    name,
    (words, site) => read(words, site.whole.global.process, site),
  ]),
]);
