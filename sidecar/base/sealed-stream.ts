// Reads a sealed file of any size, a piece at a time.
import { createHash } from 'node:crypto';
import { open, type FileHandle } from 'node:fs/promises';
import { TRAILER_BYTES } from './sealed-file.js';

/** Gives the length of what comes before the checksum. */
async function verify(handle: FileHandle, format: number, what: string): Promise<number> {
  const textAt = async (position: number): Promise<string> => {
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(TRAILER_BYTES), { position });
    return buffer.toString('latin1', 0, bytesRead);
  };
  const length = (await handle.stat()).size - TRAILER_BYTES;
  const found = /^\{"format":(\d+)/.exec(await textAt(0))?.[1];
  if (found === undefined || length <= 0) throw new Error(`it is not ${what}`);
  if (Number(found) !== format) throw new Error(`this release does not know its format, ${found}`);
  const hash = createHash('sha256');
  for await (const piece of piecesOf(handle, length)) hash.update(piece);
  if (!(await textAt(length)).includes(hash.digest('hex')))
    throw new Error('its checksum does not match');
  return length;
}

async function* piecesOf(handle: FileHandle, length: number): AsyncGenerator<Buffer> {
  const buffer = Buffer.alloc(32_768);
  for (let position = 0; position < length;) {
    const wanted = Math.min(buffer.length, length - position);
    const { bytesRead } = await handle.read(buffer, 0, wanted, position);
    if (bytesRead === 0) throw new Error('it was cut short while it was read');
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** Gives the lines before the checksum, some at each turn, and none until all of it has been checked. */
export async function* streamSealed(
  file: string,
  format: number,
  what: string,
): AsyncGenerator<string[]> {
  const handle = await open(file);
  try {
    const decoder = new TextDecoder();
    let partial = '';
    for await (const piece of piecesOf(handle, await verify(handle, format, what))) {
      const lines = (partial + decoder.decode(piece, { stream: true })).split('\n');
      partial = lines.pop() ?? '';
      yield lines;
    }
  } finally {
    await handle.close();
  }
}
