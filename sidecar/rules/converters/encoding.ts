// Converters that encode, decode and digest bytes.
import { createHash, createHmac, getHashes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { convertersOn, type Converter } from '../keyword.js';
import { toBytes, toText } from '../sample.js';
import { constantOrVariable } from '../variables.js';
import { onText } from './text.js';

const onBytes = convertersOn(toBytes);

function knownHash(name: string): string {
  if (!getHashes().includes(name.toLowerCase()))
    throw new Error(`unknown digest algorithm "${name}"`);
  return name;
}

function digester(name: string): (bytes: Buffer) => Buffer {
  const algorithm = knownHash(name);
  return (bytes) => createHash(algorithm).update(bytes).digest();
}

function fromBase64(text: string): Buffer | undefined {
  return text.length % 4 === 0 && /^[A-Za-z\d+/]*={0,2}$/.test(text)
    ? Buffer.from(text, 'base64')
    : undefined;
}

export function percentEncode(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}

/** A plus is a space only in a form, or after a question mark. */
export function percentDecode(text: string, inForm: boolean): string | undefined {
  if (/%(?![\da-f]{2})/i.test(text)) return undefined;
  const query = inForm ? 0 : text.indexOf('?');
  return text.replace(/\+|%(..)/g, (found, hex: string | undefined, at: number) => {
    if (hex !== undefined) return String.fromCharCode(parseInt(hex, 16));
    return query >= 0 && at >= query ? ' ' : found;
  });
}

export const encodingConverters: Converter[] = [
  onBytes(
    'hex',
    '',
    'str',
    'Two upper-case hex digits for each byte.',
    () => (bytes) => bytes.toString('hex').toUpperCase(),
  ),
  onBytes('base64', '', 'str', 'Encodes as base64.', () => (bytes) => bytes.toString('base64')),
  onBytes(
    'ub64enc',
    '',
    'str',
    'Encodes as base64url, without padding.',
    () => (bytes) => bytes.toString('base64url'),
  ),
  onText('b64dec', '', 'bin', 'Decodes base64.', () => fromBase64),
  onText(
    'ub64dec',
    '',
    'bin',
    'Decodes base64url.',
    () => (text) =>
      /^[\w-]*$/.test(text) && text.length % 4 !== 1 ? Buffer.from(text, 'base64url') : undefined,
  ),
  onText(
    'url_enc',
    '[query]',
    'str',
    'Percent-encodes all but letters, digits and "-._~".',
    ([kind = 'query']) => {
      if (kind !== 'query') throw new Error('url_enc encodes only for "query"');
      return (text) => text.replace(/[^\w.~-]/g, percentEncode);
    },
  ),
  onText(
    'url_dec',
    '[in-form]',
    'str',
    'Percent-decodes. A bad escape gives no sample.',
    ([inForm = '0']) =>
      (text) =>
        percentDecode(text, inForm !== '0'),
  ),
  onBytes('crc32', '', 'int', 'The CRC-32 checksum.', () => (bytes) => crc32(bytes)),
  onBytes('sha1', '', 'bin', 'The SHA-1 digest.', () => digester('sha1')),
  onBytes('sha2', '[bits]', 'bin', 'The SHA-2 digest, of 256 bits by default.', ([bits = '256']) =>
    digester(`sha${bits}`),
  ),
  onBytes('digest', 'algorithm', 'bin', 'The digest by any algorithm of OpenSSL.', ([algorithm]) =>
    digester(algorithm),
  ),
  onBytes(
    'hmac',
    'algorithm,key',
    'bin',
    'The HMAC under a key in base64, or in a variable as base64.',
    ([name, encoded]) => {
      const algorithm = knownHash(name);
      const readKey = constantOrVariable(encoded, (text) => {
        if (fromBase64(text) === undefined) throw new Error('the key of hmac must be base64');
        return text;
      });
      return (bytes, context) => {
        const sample = readKey(context);
        const key = sample === undefined ? undefined : fromBase64(toText(sample));
        return key && createHmac(algorithm, key).update(bytes).digest();
      };
    },
  ),
];
