// Reads the small files of /proc and /sys, also after a change of root has put them out of reach.
import { openSync, readFileSync, readSync } from 'node:fs';

const MAX_BYTES = 16_384;

/** Each file that has been read, with its descriptor once it is held. */
const files = new Map<string, number | null>();

/** It is empty if it cannot be read. */
export function readKernelFile(path: string): string {
  const fd = files.get(path) ?? null;
  try {
    if (fd === null) {
      const text = readFileSync(path, 'utf8');
      files.set(path, null);
      return text;
    }
    const buffer = Buffer.allocUnsafe(MAX_BYTES);
    return buffer.toString('utf8', 0, readSync(fd, buffer, 0, MAX_BYTES, 0));
  } catch {
    return '';
  }
}

/** Keeps open those that have been read. A descriptor of a plain file leads to no other file. */
export function holdKernelFiles(): void {
  for (const path of files.keys()) files.set(path, openSync(path, 'r'));
}
