// The values that fetches give and converters change, and the casts between their types.
import { Ip } from '../net/ip.js';
import { readLatin1 } from '../net/latin1.js';

export type SampleType = 'bool' | 'int' | 'ip' | 'str' | 'bin' | 'any';

/** Signed 64-bit. It is a bigint only where a number would not be exact. */
export type Int = number | bigint;

/** A string is Latin-1: one character for each byte. Undefined is the absence of a sample. */
export type Sample = boolean | Int | Ip | string | Buffer;

const INT_MAX = 2n ** 63n - 1n;

/** Saturates at the ends of the range. */
export function clampInt(value: bigint): Int {
  const small = Number(value);
  if (Number.isSafeInteger(small)) return small;
  return value > INT_MAX ? INT_MAX : value < -INT_MAX - 1n ? -INT_MAX - 1n : value;
}

export function toText(sample: Sample): string {
  if (typeof sample === 'string') return sample;
  if (typeof sample === 'boolean') return sample ? '1' : '0';
  if (!Buffer.isBuffer(sample)) return sample.toString();
  const nul = sample.indexOf(0);
  return readLatin1(sample, 0, nul < 0 ? sample.length : nul);
}

/** Text counts up to its first character that is not a digit. */
export function toInt(sample: Sample): Int | undefined {
  if (typeof sample === 'number' || typeof sample === 'bigint') return sample;
  if (typeof sample === 'boolean') return Number(sample);
  if (sample instanceof Ip) return sample.toV4()?.bytes.readUInt32BE();
  if (typeof sample !== 'string' || sample === '') return undefined;
  const [, sign, digits] = /^([+-]?)0*(\d{0,20})/.exec(sample) as string[];
  return clampInt(BigInt(`${sign}0${digits}`));
}

/** Some proxies put the client's port in X-Forwarded-For too. */
function ipBeforePort(text: string): Ip | undefined {
  return Ip.parse(/^([\d.]+):\d+$/.exec(text)?.[1] ?? '');
}

/** The IPv4 address within one of the form ::a.b.c.d, or within a 6to4 one. */
export function embeddedV4({ bytes }: Ip): Ip | undefined {
  if (bytes.length === 4) return undefined;
  if (bytes.readUInt16BE() === 0x2002) return new Ip(bytes.subarray(2, 6));
  return bytes.subarray(0, 12).some(Boolean) ? undefined : new Ip(bytes.subarray(12));
}

/** HAProxy refuses these casts as it reads the configuration. */
export function canCast(from: SampleType, to: string): boolean {
  if (to === 'ip') return from !== 'bin' && from !== 'bool';
  if (to === 'bool') return from !== 'bin' && from !== 'ip';
  return to !== 'int' || from !== 'bin';
}

export function toIp(sample: Sample): Ip | undefined {
  if (sample instanceof Ip) return sample;
  if (typeof sample === 'string') return Ip.parse(sample) ?? ipBeforePort(sample);
  return typeof sample === 'number' || typeof sample === 'bigint'
    ? new Ip(toBytes(sample).subarray(4))
    : undefined;
}

export function toBytes(sample: Sample): Buffer {
  if (Buffer.isBuffer(sample)) return sample;
  if (typeof sample === 'string') return Buffer.from(sample, 'latin1');
  if (sample instanceof Ip) return sample.bytes;
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(BigInt(sample));
  return bytes;
}

export function toBool(sample: Sample): boolean {
  return (toInt(sample) ?? 0) !== 0;
}

/** An integer in configuration. Throws if the text is anything else. */
export function parseInteger(text: string): Int {
  if (!/^[+-]?\d+$/.test(text)) throw new Error(`"${text}" is not an integer`);
  return clampInt(BigInt(text));
}

export function parseBounded(text: string, least: number, most: number): number {
  const value = parseInteger(text);
  if (value < least || value > most) throw new Error(`${text} is not from ${least} to ${most}`);
  return Number(value);
}

export function parseHex(text: string): Buffer {
  if (!/^([\da-f]{2})*$/i.test(text)) throw new Error(`"${text}" is not pairs of hex digits`);
  return Buffer.from(text, 'hex');
}

/** String's own methods would change bytes above 127 too. */
export function lowerAscii(text: string): string {
  if (!/[A-Z]/.test(text)) return text;
  return /[^\0-~]/.test(text)
    ? text.replace(/[A-Z]+/g, (run) => run.toLowerCase())
    : text.toLowerCase();
}

/** A number of bytes, with an optional k, m or g. */
export function parseSize(text: string): number {
  const parts = /^(\d+)([kmg]?)$/i.exec(text);
  if (parts === null) throw new Error(`"${text}" is not a size`);
  return Number(parts[1]) * 1024 ** ['', 'k', 'm', 'g'].indexOf(parts[2].toLowerCase());
}

export const LOG_LEVELS = 'emerg alert crit err warning notice info debug'.split(' ');
