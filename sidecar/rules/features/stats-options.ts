// The arguments of `use-service stats`.
import { lookUp } from '../../base/suggest.js';
import { fromBytes } from '../fetches/define.js';
import { Words } from '../keyword.js';
import { parseBounded } from '../sample.js';

export interface StatsOptions {
  /** What the page's own links start with. By default, the request's path. */
  uri?: string;
  /** In seconds; 0 for never. */
  refresh: number;
  /** The listeners and clusters that it shows and can change. Empty for all. */
  readonly scopes: string[];
  /** Empty for the sidecar's node id. */
  node?: string;
  description?: string;
  version: boolean;
  legends: boolean;
  admin: boolean;
}

export function parseStatsOptions(args: readonly string[], local: boolean): StatsOptions {
  const words = new Words(args);
  const options: StatsOptions = {
    refresh: 0,
    scopes: [],
    version: false,
    legends: false,
    admin: false,
  };
  const readers: Record<string, () => unknown> = {
    uri: () => (options.uri = words.take('the prefix')),
    refresh: () => (options.refresh = parseBounded(words.take('the seconds'), 0, 2 ** 31 - 1)),
    scope: () => options.scopes.push(fromBytes(words.take('the name'))),
    node: () => (options.node = fromBytes(words.take('the name'))),
    desc: () => (options.description = fromBytes(words.take('the text'))),
    'show-node': () => (options.node ??= ''),
    'show-version': () => (options.version = true),
    'show-legends': () => (options.legends = true),
    admin: () => (options.admin = true),
  };
  while (words.rest().length > 0) lookUp(readers, words.take('an option'), 'option')();
  if (options.uri !== undefined && !/^[!-~]+$/.test(options.uri))
    throw new Error('the prefix must be printable ASCII, with no space');
  if (options.admin && !local) throw new Error(`only the sidecar's own files can use "admin"`);
  return options;
}
