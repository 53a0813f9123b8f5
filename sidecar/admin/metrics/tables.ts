// The metrics of stick tables.
import type { Table } from '../../tables/table.js';

interface Scrape {
  add(name: string, help: string, samples: [Record<string, string>, number][]): void;
}

export function addTables(scrape: Scrape, tables: ReadonlyMap<string, Table>): void {
  const add = (name: string, help: string, read: (table: Table) => number): void =>
    scrape.add(
      `table_${name}`,
      help,
      [...tables.values()].map((table) => [{ table: table.name }, read(table)]),
    );
  add('entries', 'Entries in a stick table.', (table) => table.count);
  add('size', 'The most entries that it can have.', (table) => table.settings.size);
  add('evictions_total', 'Live entries that made way for a new key.', (table) => table.evictions);
  add('refusals_total', 'New keys for which there was no room.', (table) => table.refusals);
  add(
    'dropped_shares_total',
    "Other members' shares for which there was no room.",
    (table) => table.shares?.dropped ?? 0,
  );
}
