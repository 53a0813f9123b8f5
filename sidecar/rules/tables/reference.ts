// A table as a rule names it.
import type { TableSettings } from '../../tables/settings.js';
import type { Table } from '../../tables/table.js';
import type { RuleContext, Site } from '../context.js';
import { fromBytes } from '../fetches/define.js';
import type { Words } from '../keyword.js';

export class TableReference {
  readonly name: string;
  /** A table stays the same object for as long as anything names it, so it is looked up once. */
  private table: Table | undefined = undefined;

  /** With no name it is that of the rule's own resource. `check` throws if the table is unfit. */
  constructor(name: string | undefined, site: Site, check?: (settings: TableSettings) => void) {
    this.name = name ? fromBytes(name) : (site.owner ?? '');
    if (this.name === '') throw new Error('a table must be named here');
    site.need({ kind: 'stickTable', name: this.name, prepare: check });
  }

  /** Undefined only for a stream that has outlived both its rules and their table. */
  get(context: RuleContext): Table | undefined {
    if (context.dry) return context.listener.shared.tables.get(this.name);
    return (this.table ??= context.listener.shared.tables.get(this.name));
  }
}

/** Takes `table NAME`, if that comes next. */
export function takeTableName(words: Words): string | undefined {
  return words.accept('table') ? words.take("the table's name") : undefined;
}
