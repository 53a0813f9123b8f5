// Reads a file of keys that the configuration names.
import { statSync } from 'node:fs';
import { messageOf } from '../../base/diagnostics.js';
import { decodeText, readBytes } from '../../base/text.js';

export const MAX_KEYS_BYTES = 1024 * 1024;

export function readKeyFile(path: string, local: boolean): string {
  if (!local) throw new Error("only the sidecar's own files can name a key file");
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw new Error(`there is no file ${path}`);
  const bytes = readBytes(path, MAX_KEYS_BYTES);
  try {
    return decodeText(bytes);
  } catch (error) {
    throw new Error(`${path}: ${messageOf(error)}`, { cause: error });
  }
}
