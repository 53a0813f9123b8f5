// The global keywords about the process itself, which `pillion -f` acts on.
import type { Words } from '../../../rules/keyword.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite } from '../proxy.js';
import { takeTime } from '../values.js';
import { noteUnlessLaunched, type GlobalKeyword } from './keyword.js';
import { OWNER_OPTIONS, type Owner } from './owners.js';

export interface ProcessSettings extends Owner {
  daemon?: boolean;
  quiet?: boolean;
  zeroWarning?: boolean;
  pidFile?: string;
  node?: string;
  description?: string;
  /** How long it goes on accepting after SIGUSR1, in milliseconds. */
  grace?: number;
  /** How long streams then get to finish, in milliseconds. */
  hardStopAfter?: number;
}

function takeNode(words: Words): string {
  const name = textOf(words.take('the name'));
  if (/^[\w.-]+$/.test(name)) return name;
  throw new Error(`a node's name has only letters, digits and "-_.", unlike "${name}"`);
}

const SETTINGS: Record<string, (words: Words) => ProcessSettings> = {
  daemon: () => ({ daemon: true }),
  quiet: () => ({ quiet: true }),
  'zero-warning': () => ({ zeroWarning: true }),
  pidfile: (words) => ({ pidFile: textOf(words.take('the file')) }),
  node: (words) => ({ node: takeNode(words) }),
  description: (words) => ({
    description: textOf([words.take('the text'), ...words.takeRest()].join(' ')),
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
