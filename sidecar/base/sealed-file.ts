// A file of JSON lines that is replaced whole, with its format in the first line and a checksum in the last.
import { createHash } from 'node:crypto';
import { mkdir, open, readFile, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';

const MAX_BYTES = 256 * 2 ** 20;
export const TRAILER_BYTES = '{"sha256":""}\n'.length + 64;

/** The same content would be refused again, so there is no use in retrying. */
export class TooLargeError extends Error {}

/**
 * Each chunk is whole lines, or none to let other work run. A crash at any moment leaves either the
 * old file or the new one. So does content past `maxBytes`, which by default is what `readSealed` takes.
 */
export async function writeSealed(
  file: string,
  chunks: Iterable<string>,
  maxBytes = MAX_BYTES,
): Promise<void> {
  const temporary = `${file}.tmp`;
  await mkdir(dirname(file), { recursive: true, mode: 0o700 });
  await rm(temporary, { force: true });
  const handle = await open(temporary, 'wx', 0o600);
  try {
    const hash = createHash('sha256');
    let size = TRAILER_BYTES;
    for (const chunk of chunks) {
      size += Buffer.byteLength(chunk);
      if (size > maxBytes)
        throw new TooLargeError(
          `it would be larger than ${maxBytes / 2 ** 20} MiB, which a start refuses`,
        );
      hash.update(chunk);
      await (chunk === '' ? nextTurn() : handle.appendFile(chunk));
    }
    await handle.appendFile(`${JSON.stringify({ sha256: hash.digest('hex') })}\n`);
    await handle.sync();
    await rename(temporary, file);
  } finally {
    await handle.close();
    await rm(temporary, { force: true });
  }
  const folder = await open(dirname(file));
  await folder.sync().finally(() => folder.close());
}

/** Gives the lines before the checksum. Throws an error that says what is wrong with the file. */
export async function readSealed(file: string, format: number, what: string): Promise<string[]> {
  if ((await stat(file)).size > MAX_BYTES) throw new Error('it is larger than 256 MiB');
  const lines = (await readFile(file, 'utf8')).split(/(?<=\n)/);
  const found = /^\{"format":(\d+)/.exec(lines[0])?.[1];
  if (found === undefined) throw new Error(`it is not ${what}`);
  if (Number(found) !== format) throw new Error(`this release does not know its format, ${found}`);
  const trailer = lines.pop() ?? '';
  if (!trailer.includes(createHash('sha256').update(lines.join('')).digest('hex')))
    throw new Error('its checksum does not match');
  return lines;
}
