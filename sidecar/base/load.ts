// Loads a part of the sidecar at its first use, so that a feature which is not configured costs nothing.
//
// It is synchronous because compiling a resource is. Node fails such a load while an import() of the
// same modules is under way, so nothing that runs beside a serving engine may use import().
import { closeSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { devNull } from 'node:os';

const require = createRequire(import.meta.url);
const loaded = new Map<string, unknown>();

/** Given up for each load, since a part's first use may come when clients have taken every other fd. */
let spareFd = openSpare();

function openSpare(): number | null {
  try {
    return openSync(devNull, 'r');
  } catch {
    return null;
  }
}

function load(path: string): unknown {
  if (spareFd !== null) closeSync(spareFd);
  spareFd = null;
  try {
    return require(`../${path}`);
  } finally {
    spareFd ??= openSpare();
  }
}

/**
 * Write `loadPart(() => import('./part.js'))`, so that the compiler and the linter see the path. That import never
 * runs: the build puts the module's path from the sidecar's root in place of the function (scripts/lazy-imports.js).
 */
export function loadPart<T>(part: () => Promise<T>): T {
  const path = part as unknown as string;
  if (!loaded.has(path)) loaded.set(path, load(path));
  return loaded.get(path) as T;
}
