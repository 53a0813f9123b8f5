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

function load(specifier: string): unknown {
  if (spareFd !== null) closeSync(spareFd);
  spareFd = null;
  try {
    return require(specifier);
  } finally {
    spareFd ??= openSpare();
  }
}

/**
 * Write `loadPart(() => import('./part.js'))`, so that the compiler and the linter see the path. That import never
 * runs: the build puts the module's path from the sidecar's root in place of the function (scripts/lazy-imports.js).
 */
export function loadPart<T>(part: () => Promise<T>): T {
  return loadPartAt(part as unknown as string) as T;
}

/** `path` is from the sidecar's root. */
export function loadPartAt(path: string): unknown {
  if (!loaded.has(path)) loaded.set(path, load(`../${path}`));
  return loaded.get(path);
}

/** A later call looks at no file, so it works in a process that has changed its root. */
export function loadPackage<T>(name: string): T {
  if (!loaded.has(name)) loaded.set(name, load(name));
  return loaded.get(name) as T;
}

export function isLoaded(name: string): boolean {
  return loaded.has(name);
}
