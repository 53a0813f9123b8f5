// Reads a layer of Envoy's runtime from a tree of files.
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';

const MAX_DEPTH = 16;
const MAX_FILES = 10_000;
const MAX_FILE_BYTES = 65_536;

/** Undefined for a file that has only comments. What is not YAML is text. */
function valueIn(path: string): unknown {
  const lines = readFileSync(path, 'utf8').split('\n');
  const text = lines.filter((line) => !line.startsWith('#')).join('\n');
  if (text.trim() === '') return undefined;
  try {
    return parse(text, { logLevel: 'error' });
  } catch {
    return text;
  }
}

/** A folder that is not there has no entries. Throws for one that cannot be read, or is past a limit. */
export function entriesUnder(root: string): [string, unknown][] {
  const entries: [string, unknown][] = [];
  let files = 0;
  const visit = (steps: readonly string[]): void => {
    const path = join(root, ...steps);
    const stats = statSync(path);
    if (++files > MAX_FILES) throw new Error(`it has over ${MAX_FILES} files`);
    if (steps.length > MAX_DEPTH) throw new Error(`it is over ${MAX_DEPTH} folders deep`);
    if (stats.isDirectory()) for (const name of readdirSync(path)) visit([...steps, name]);
    if (!stats.isFile()) return;
    if (stats.size > MAX_FILE_BYTES) throw new Error(`${path} has over ${MAX_FILE_BYTES} bytes`);
    const value = valueIn(path);
    if (value !== undefined) entries.push([steps.join('.'), value]);
  };
  if (existsSync(root)) visit([]);
  return entries;
}
