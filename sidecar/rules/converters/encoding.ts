// Converters to and from base64 and percent-encoding.
import type { Converter } from '../keyword.js';
import { parseInteger } from '../sample.js';
import { onBytes, onText } from './inputs.js';

export function fromBase64(text: string): Buffer | undefined {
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
    ([flag = '0']) => {
      const inForm = parseInteger(flag) !== 0;
      return (text) => percentDecode(text, inForm);
    },
  ),
];
