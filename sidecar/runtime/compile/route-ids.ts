// Names each route of a listener, for the state that must follow it through updates wherever it stands.
import { createHash } from 'node:crypto';
import type { Route } from '../../model/generated/types.js';

/** A name that can stand in a table's as it is. An earlier release put a route's index there. */
const PLAIN_NAME = /^(?!\d+$)[\w-]{1,64}$/;

const known = new WeakMap<readonly Route[], string[]>();

/** A file and a push give the same fields in different orders. */
function inOrder(_key: string, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  const entries = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1));
  return Object.fromEntries(entries);
}

function digestOf(value: unknown): string {
  const hash = createHash('sha256').update(JSON.stringify(value, inOrder));
  return `~${hash.digest('hex').slice(0, 16)}`;
}

function countUp(counts: Map<string, number>, key: string): number {
  const count = (counts.get(key) ?? 0) + 1;
  counts.set(key, count);
  return count;
}

function identify(routes: readonly Route[]): string[] {
  const names = new Map<string, number>();
  for (const { name = '' } of routes) countUp(names, name);
  const twins = new Map<string, number>();
  return routes.map(({ name = '', match = {} }) => {
    if (name !== '' && names.get(name) === 1) return PLAIN_NAME.test(name) ? name : digestOf(name);
    const id = digestOf([name, match]);
    const count = countUp(twins, id);
    return count === 1 ? id : `${id}-${count}`;
  });
}

/** Its name, if no other route has that, and otherwise a digest of its name and match. */
export function routeId(routes: readonly Route[], index: number): string {
  let ids = known.get(routes);
  if (ids === undefined) known.set(routes, (ids = identify(routes)));
  return ids[index];
}
