// Loads a part of the sidecar at its first use, so that a feature which is not configured costs nothing.
//
// It is synchronous because compiling a resource is. Node fails such a load while an import() of the
// same modules is under way, so nothing that runs beside a serving engine may use import().
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const loaded = new Map<string, unknown>();

/** The path is from the sidecar's root. */
export function loadPart<T>(path: string): T {
  if (!loaded.has(path)) loaded.set(path, require(`../${path}`));
  return loaded.get(path) as T;
}
