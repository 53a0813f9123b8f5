// Envoy's bytes as text, with nothing lost: where they are not UTF-8, a lone surrogate stands for each high byte.
import { isUtf8 } from 'node:buffer';

const STAND_INS = 0xdc00;

export function textOfBytes(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  const standIn = (byte: string): string => String.fromCharCode(STAND_INS + byte.charCodeAt(0));
  return bytes.toString('latin1').replace(/[\x80-\xff]/g, standIn);
}

/** The bytes that such a text stands for; undefined if it is ordinary text. */
export function binaryOf(text: string): Buffer | undefined {
  // Latin-1 keeps the low byte of each unit.
  return /\p{Surrogate}/u.test(text) ? Buffer.from(text, 'latin1') : undefined;
}
