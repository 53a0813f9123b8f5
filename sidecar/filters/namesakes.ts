// Keeps apart the counts of a listener and a cluster that have one name, and so one default table.
import type { TableSettings } from '../tables/settings.js';
import type { Table } from '../tables/table.js';
import type { FilterSite } from './kind.js';

/** Whose filter counts in a table that is named for it. Null if the configuration names the table. */
export type Holder = FilterSite['holder'] | null;

const usedByListener = new WeakSet<TableSettings>();

export function noteHolder(settings: TableSettings, holder: Holder): void {
  if (holder === 'listener') usedByListener.add(settings);
}

/** A cluster that has its table to itself keeps plain keys, as saved files and peers have them. */
export function keyPrefix({ settings }: Table, holder: Holder): string {
  // No header field or target can bring a line feed into a listener's key.
  return holder === 'cluster' && usedByListener.has(settings) ? '\n' : '';
}
