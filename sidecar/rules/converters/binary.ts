// Converters between bytes and the numbers that they spell.
import type { Converter } from '../keyword.js';
import { clampInt, parseBounded, parseInteger } from '../sample.js';
import { onBytes, onInteger, onText } from './inputs.js';

/** A short last chunk is kept, unless `truncate` is 1. */
function chunked(
  separator: string,
  size: number,
  truncate: string,
  spell: (chunk: Buffer) => string,
): (bytes: Buffer) => string {
  const shortest = parseBounded(truncate || '0', 0, 1) === 0 ? 1 : size;
  return (bytes) => {
    const parts: string[] = [];
    for (let at = 0; at + shortest <= bytes.length; at += size)
      parts.push(spell(bytes.subarray(at, at + size)));
    return parts.join(separator);
  };
}

const appendByte = (value: bigint, byte: number): bigint => (value << 8n) | BigInt(byte);

function decimal(name: string, order: string, read: (chunk: Buffer) => bigint): Converter {
  return onBytes(
    name,
    'separator,chunk-size[,truncate]',
    'str',
    `Each chunk of 1 to 8 bytes as an unsigned ${order} number; with 1, a short last chunk is dropped.`,
    ([separator, size, truncate = '0']) =>
      chunked(separator, parseBounded(size, 1, 8), truncate, (chunk) => String(read(chunk))),
  );
}

const upperHex = (bytes: Buffer): string => bytes.toString('hex').toUpperCase();

export const binaryConverters: Converter[] = [
  onBytes('hex', '', 'str', 'Two upper-case hex digits for each byte.', () => upperHex),
  onBytes('base2', '', 'str', 'Eight binary digits for each byte.', () =>
    chunked('', 1, '0', ([byte]) => byte.toString(2).padStart(8, '0')),
  ),
  decimal('be2dec', 'big-endian', (chunk) => chunk.reduce(appendByte, 0n)),
  decimal('le2dec', 'little-endian', (chunk) => chunk.reduceRight(appendByte, 0n)),
  onBytes(
    'be2hex',
    '[separator][,chunk-size][,truncate]',
    'str',
    'Hex digits with a separator between chunks; with 1, a short last chunk is dropped.',
    ([separator = '', sizeText = '0', truncate = '0']) => {
      const size = parseBounded(sizeText, 0, 2 ** 31);
      if (size > 0) return chunked(separator, size, truncate, upperHex);
      if (separator !== '' || parseInteger(truncate) !== 0)
        throw new Error('be2hex needs a chunk size to separate or truncate');
      return upperHex;
    },
  ),
  onText(
    'hex2i',
    '',
    'int',
    'The integer that the last 16 hex digits spell. Other text gives no sample.',
    () => (text) =>
      /^[\da-f]*$/i.test(text)
        ? clampInt(BigInt.asIntN(64, BigInt(`0x0${text.slice(-16)}`)))
        : undefined,
  ),
  onInteger(
    'htonl',
    '',
    'bin',
    'The low 32 bits, as four bytes in network order.',
    () => (value) => {
      const bytes = Buffer.alloc(4);
      bytes.writeUInt32BE(Number(BigInt.asUintN(32, value)));
      return bytes;
    },
  ),
];
