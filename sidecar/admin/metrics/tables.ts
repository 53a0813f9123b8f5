// The metrics of stick tables.
import type { Table } from '../../tables/table.js';
import type { Roster } from './roster.js';
import type { Scrape } from './scrape.js';

export async function addTables(
  scrape: Scrape,
  roster: Roster,
  all: Iterable<Table>,
): Promise<void> {
  const tables = scrape.about(
    'table_',
    (await roster.choose('table', all)).map((item) => ({ labels: { table: item.name }, item })),
  );
  tables.add('entries', 'Entries in a stick table.', (table) => table.count);
  tables.add('size', 'The most entries that it can have.', (table) => table.settings.size);
  tables.add('evictions_total', 'Live entries that made way for a new key.', (t) => t.evictions);
  tables.add('refusals_total', 'New keys for which there was no room.', (table) => table.refusals);
  tables.add(
    'dropped_shares_total',
    "Other members' shares for which there was no room.",
    (table) => table.shares?.dropped ?? 0,
  );
}
