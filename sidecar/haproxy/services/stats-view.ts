// What a request asks of the stats page, by the options after its prefix.
import type { RequestHead } from '../../http/message.js';
import type { StatsOptions } from '../../rules/features/stats-options.js';

const FORMATS = ['csv', 'typed', 'json', 'json-schema'] as const;
const FLAGS = ['up', 'no-maint', 'norefresh'] as const;

export type Flag = (typeof FLAGS)[number];

export interface View {
  readonly prefix: string;
  readonly format: (typeof FORMATS)[number] | 'html';
  readonly flags: readonly Flag[];
  /** Part of the name of each listener and cluster to show. */
  readonly search: string;
  /** The code for how an action went. */
  readonly result: string;
}

export function viewOf({ path, query }: RequestHead, { uri }: StatsOptions): View {
  const target = query === undefined ? path : `${path}?${query}`;
  // A link that starts with two slashes would lead to another host.
  const prefix = uri ?? path.split(';')[0].replace(/^[/\\]*/, '/');
  const rest = target.startsWith(prefix) ? target.slice(prefix.length) : target;
  const given = new URLSearchParams(rest.replace(/[;?]/g, '&'));
  return {
    prefix,
    format: FORMATS.find((format) => given.has(format)) ?? 'html',
    flags: FLAGS.filter((flag) => given.has(flag)),
    search: given.get('scope') ?? '',
    result: given.get('st') ?? '',
  };
}

export function linkTo({ prefix, flags, search }: View, ...first: string[]): string {
  const scope = search === '' ? [] : [`scope=${encodeURIComponent(search)}`];
  return [prefix, ...first, ...flags, ...scope].join(';');
}

export function inScope({ scopes }: StatsOptions, name: string): boolean {
  return scopes.length === 0 || scopes.includes(name);
}
