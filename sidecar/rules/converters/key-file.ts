// Reads a file of keys that the configuration names.
import { readFileSync, statSync } from 'node:fs';

export const MAX_KEYS_BYTES = 1024 * 1024;

export function readKeyFile(path: string, local: boolean): string {
  if (!local) throw new Error("only the sidecar's own files can name a key file");
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw new Error(`there is no file ${path}`);
  if (stats.size > MAX_KEYS_BYTES) throw new Error(`${path} is larger than 1 MiB`);
  return readFileSync(path, 'utf8');
}
