// The one place where a file that a person saved is read, within a limit, and becomes text.
import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { open } from 'node:fs/promises';

export const MAX_FILE_BYTES = 64 * 1024 * 1024;
const READ_SIZE = 64 * 1024;
const UTF8_MARK = Buffer.from('\ufeff');

function tooLarge(subject: string, limit: number): Error {
  return new Error(`${subject} is larger than ${limit} bytes`);
}

/** It counts what it reads, since a pipe or a device has no size. */
export function readBytes(file: string, limit = MAX_FILE_BYTES): Buffer {
  const fd = openSync(file, 'r');
  try {
    const chunks: Buffer[] = [];
    for (let size = 0; size <= limit;) {
      const chunk = Buffer.allocUnsafe(READ_SIZE);
      const count = readSync(fd, chunk);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, count));
      size += count;
    }
    throw tooLarge(file, limit);
  } finally {
    closeSync(fd);
  }
}

export async function gatherBytes(source: AsyncIterable<Buffer>, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of source) {
    size += chunk.length;
    if (size > limit) throw tooLarge('it', limit);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

function encodingOf(bytes: Buffer): string {
  if (/^(fffe0000|0000feff|(?!00)..000000|000000(?!00)..)/.test(bytes.toString('hex', 0, 4)))
    throw new Error('it is UTF-32, or not text; save the file as UTF-8');
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0))
    return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return 'utf-16be';
  return 'utf-8';
}

function decodeStrictly(bytes: Buffer, encoding: string): string {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    const lines = new TextDecoder(encoding).decode(bytes).split('\n');
    const line = lines.findIndex((text) => text.includes('\ufffd')) + 1;
    throw new Error(`line ${line} is not valid ${encoding.toUpperCase()}; save the file as UTF-8`, {
      cause: error,
    });
  }
}

/** A line with no open quote, up to the "#" of a comment. */
const COMMENTED = /^((?:[^"'#\r\n]|"[^"\r\n]*"|'[^'\r\n]*')*(?<![!-~])#)(.*)$/gm;

/** A comment that is not UTF-8 is taken for Latin-1, as an old editor leaves it. */
function withUtf8Comments(bytes: Buffer): Buffer {
  if (isUtf8(bytes)) return bytes;
  const text = bytes
    .toString('latin1')
    .replace(COMMENTED, (line, code: string, comment: string) =>
      isUtf8(Buffer.from(comment, 'latin1'))
        ? line
        : code + Buffer.from(comment).toString('latin1'),
    );
  return Buffer.from(text, 'latin1');
}

/**
 * UTF-8 or UTF-16, with every line ended by LF. A byte-order mark is dropped at the start of any line,
 * where joining files leaves one.
 */
export function decodeText(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  const text = decodeStrictly(encoding === 'utf-8' ? withUtf8Comments(bytes) : bytes, encoding);
  const nul = text.indexOf('\0');
  if (nul >= 0) {
    const line = text.slice(0, nul).split('\n').length;
    throw new Error(
      `line ${line} has a NUL character, as if encodings were mixed; save it as UTF-8`,
    );
  }
  return text.replace(/\r\n?/g, '\n').replace(/^\ufeff/gm, '');
}

/** For formats that are bytes, in any code page: UTF-16 becomes UTF-8, the mark goes, and the rest stays. */
export function unmarked(bytes: Buffer): Buffer {
  const encoding = encodingOf(bytes);
  if (encoding !== 'utf-8') return Buffer.from(decodeStrictly(bytes, encoding));
  return bytes.subarray(0, UTF8_MARK.length).equals(UTF8_MARK)
    ? bytes.subarray(UTF8_MARK.length)
    : bytes;
}

/**
 * As OpenSSL wants it. PEM is ASCII, so dropping marks and NULs decodes it even where files of several
 * encodings were joined.
 */
export function decodePem(bytes: Buffer): string {
  const text = bytes
    .toString('latin1')
    .replace(/\xef\xbb\xbf|\xff\xfe|\xfe\xff|\0/g, '')
    .replaceAll('----------BEGIN', '-----\n-----BEGIN');
  if (bytes[0] === 0x30 && bytes[1] >= 0x80 && !text.includes('-----BEGIN'))
    throw new Error('it is binary (DER or PKCS #12); convert it to PEM with openssl');
  return text
    .split(/\r\n?|\n/)
    .map((line) => line.trim())
    .join('\n');
}

export function readTextSync(file: string, limit = MAX_FILE_BYTES): string {
  return decodeText(readBytes(file, limit));
}

export async function readText(file: string): Promise<string> {
  const handle = await open(file);
  return decodeText(await gatherBytes(handle.createReadStream(), MAX_FILE_BYTES));
}
