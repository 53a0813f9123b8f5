// The one place where a configuration file becomes text.
import { open } from 'node:fs/promises';

export const MAX_FILE_BYTES = 64 * 1024 * 1024;

function encodingOf(bytes: Buffer): string {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0))
    return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return 'utf-16be';
  return 'utf-8';
}

/** UTF-8 or UTF-16, less its byte-order mark, with every line ended by LF. */
export function decodeText(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n');
  } catch (error) {
    const lines = new TextDecoder(encoding).decode(bytes).split('\n');
    const line = lines.findIndex((text) => text.includes('\ufffd')) + 1;
    throw new Error(`line ${line} is not valid ${encoding.toUpperCase()}; save the file as UTF-8`, {
      cause: error,
    });
  }
}

export async function readText(file: string): Promise<string> {
  const handle = await open(file);
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of handle.createReadStream()) {
    size += chunk.length;
    if (size > MAX_FILE_BYTES) throw new Error(`it is larger than ${MAX_FILE_BYTES} bytes`);
    chunks.push(chunk);
  }
  return decodeText(Buffer.concat(chunks));
}
