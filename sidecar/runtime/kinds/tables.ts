// Runs the StickTable resources.
import type { Clock } from '../../base/clock.js';
import { loadPart } from '../../base/load.js';
import type { Shared } from '../../stream/listener.js';
import type * as Settings from '../../tables/settings.js';
import { Registry, type User } from './registry.js';

/** What is named is its settings. Streams find the table itself in `shared.tables`. */
export function createTableRegistry(
  shared: Shared,
  users: () => Iterable<User>,
  clock: Clock | undefined,
): Registry<'stickTable', Settings.TableSettings> {
  const onChange = (next?: Settings.TableSettings, old?: Settings.TableSettings): void => {
    if (clock === undefined) return;
    const name = (next ?? old)?.name ?? '';
    let table = shared.tables.get(name);
    if (next === undefined) {
      table?.close();
      shared.tables.delete(name);
    } else if (table === undefined) {
      table = new (loadPart(() => import('../../tables/table.js')).Table)(next, clock);
      shared.tables.set(name, table);
    } else {
      table.configure(next);
    }
    for (const watcher of shared.tableWatchers) watcher(name, next && table);
  };
  return new Registry(
    'stickTable',
    new Map(),
    ({ spec, formerName }) => {
      const { compileTable } = loadPart(() => import('../../tables/settings.js'));
      return { ...compileTable(spec), formerName };
    },
    users,
    onChange,
  );
}
