// Converters that read and write lists, parameters and JSON strings.
import { percentDecode } from './encoding.js';
import type { Converter } from '../keyword.js';
import { toText } from '../sample.js';
import { readVariable } from '../variables.js';
import { onText } from './text.js';

const JSON_ESCAPES: Record<string, string> = {
  '"': '"',
  '\\': '\\',
  '/': '/',
  '\b': 'b',
  '\f': 'f',
  '\n': 'n',
  '\r': 'r',
  '\t': 't',
};

function escapeJson(text: string): string {
  return text.replace(
    /[^ -~]|["\\/]/g,
    (unit) => `\\${JSON_ESCAPES[unit] ?? `u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`}`,
  );
}

/** The decodings whose name has an "s" drop invalid bytes. The others give no sample for them. */
function compileJson(encoding: string): (text: string) => string | undefined {
  if (!['ascii', 'utf8', 'utf8s', 'utf8p', 'utf8ps'].includes(encoding))
    throw new Error(`unknown input code "${encoding}"`);
  if (encoding === 'ascii') return escapeJson;
  return (text) => {
    const decoded = Buffer.from(text, 'latin1').toString('utf8');
    if (encoding.endsWith('s')) return escapeJson(decoded.replaceAll('\ufffd', ''));
    return decoded.includes('\ufffd') ? undefined : escapeJson(decoded);
  };
}

export const structuredConverters: Converter[] = [
  onText(
    'json',
    '[input-code]',
    'str',
    'Escapes text for use inside a JSON string.',
    ([encoding = 'ascii']) => compileJson(encoding),
  ),
  onText(
    'add_item',
    'delimiter[,variable][,suffix]',
    'str',
    'Appends an item to a list, with the delimiter if both have content.',
    ([delimiter, name = '', suffix = '']) => {
      if (name === '' && suffix === '') throw new Error('add_item needs a variable or a suffix');
      const read = name === '' ? null : readVariable(name);
      return (text, context) => {
        const item = toText(read?.(context) ?? '') + suffix;
        return text === '' || item === '' ? text + item : text + delimiter + item;
      };
    },
  ),
  onText(
    'param',
    'name[,delimiter]',
    'str',
    'The value of the first parameter of this name, not decoded.',
    ([name, given = '&']) => {
      const delimiter = /^0x[\da-f]{2}$/i.test(given) ? String.fromCharCode(Number(given)) : given;
      if (delimiter.length !== 1) throw new Error('the delimiter of param is one character');
      return (text) => {
        const pair = text
          .split(delimiter)
          .find((one) => percentDecode(one.split('=', 1)[0], true) === name);
        return pair?.slice(pair.split('=', 1)[0].length + 1);
      };
    },
  ),
];
