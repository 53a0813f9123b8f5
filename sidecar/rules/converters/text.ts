// Converters that cut, join and compare text.
import type { Converter } from '../keyword.js';
import { compileRegex } from '../regex/index.js';
import { lowerAscii, parseBounded, toBool, toBytes, toInt, toText } from '../sample.js';
import { constantOrVariable, readVariable } from '../variables.js';
import { onText } from './inputs.js';

export { onText };

const LARGEST = 2 ** 31;

/** `field` counts the empty parts between delimiters, and `word` does not. */
function cutter(name: string, keepsEmpty: boolean): Converter {
  const summary = `The nth ${keepsEmpty ? '' : 'non-empty '}part, from the end if negative; a count of 0 takes all beyond it.`;
  return onText(
    name,
    'index,delimiters[,count]',
    'str',
    summary,
    ([indexText, delimiters, countText = '1'], { asHaproxy }) => {
      const index = parseBounded(indexText, -LARGEST, LARGEST);
      const count = parseBounded(countText || '0', 0, LARGEST) || Infinity;
      if (index === 0 || delimiters === '')
        throw new Error(`${name} needs an index other than 0, and delimiters`);
      return (text) => {
        const parts: [start: number, end: number][] = [];
        for (let start = 0, at = 0; at <= text.length; at++) {
          if (at < text.length && !delimiters.includes(text[at])) continue;
          if (keepsEmpty || at > start) parts.push([start, at]);
          start = at + 1;
        }
        const anchor = index > 0 ? index - 1 : parts.length + index;
        if (anchor < 0 || anchor >= parts.length) return undefined;
        const first = index > 0 ? anchor : Math.max(0, anchor - count + 1);
        const last = index > 0 ? Math.min(parts.length, anchor + count) - 1 : anchor;
        // If the words run out, HAProxy takes the delimiters beyond them too.
        const overruns = asHaproxy && last - first + 1 < count;
        const start = overruns && index < 0 ? 0 : parts[first][0];
        return text.slice(start, overruns && index > 0 ? text.length : parts[last][1]);
      };
    },
  );
}

function trimmer(name: string, atStart: boolean): Converter {
  return onText(
    name,
    'characters',
    'str',
    `Without these characters at its ${atStart ? 'start' : 'end'}.`,
    ([characters]) =>
      (text) => {
        let start = 0;
        let end = text.length;
        while (start < end && characters.includes(text[atStart ? start : end - 1])) {
          if (atStart) start++;
          else end--;
        }
        return text.slice(start, end);
      },
  );
}

/** As in C, the difference of the first bytes that differ. */
function compare(text: string, other: string): number {
  for (let at = 0; at < text.length && at < other.length; at++)
    if (text[at] !== other[at]) return text.charCodeAt(at) - other.charCodeAt(at);
  return Math.sign(text.length - other.length);
}

export const textConverters: Converter[] = [
  onText('lower', '', 'str', 'With ASCII letters in lower case.', () => lowerAscii),
  onText(
    'upper',
    '',
    'str',
    'With ASCII letters in upper case.',
    () => (text) => text.replace(/[a-z]+/g, (run) => run.toUpperCase()),
  ),
  onText('length', '', 'int', 'The number of bytes.', () => (text) => text.length),
  cutter('field', true),
  cutter('word', false),
  trimmer('ltrim', true),
  trimmer('rtrim', false),
  onText(
    'cut_crlf',
    '',
    'str',
    'Up to the first CR or LF.',
    () => (text) => text.split(/[\r\n]/, 1)[0],
  ),
  onText(
    'reverse',
    '',
    'str',
    'With its bytes in reverse order.',
    () => (text) => toBytes(text).reverse().toString('latin1'),
  ),
  onText(
    'reverse_dom',
    '',
    'str',
    "A domain's labels in reverse order, without a final dot. An empty label gives no sample.",
    () => (text) => {
      const labels = text.replace(/\.$/, '').split('.');
      return labels.includes('') ? undefined : labels.reverse().join('.');
    },
  ),
  onText(
    'concat',
    '[text][,variable][,text]',
    'str',
    'Appends text, a variable, and more text.',
    ([before = '', name = '', after = '']) => {
      const read = name === '' ? null : readVariable(name);
      return (text, context) => text + before + toText(read?.(context) ?? '') + after;
    },
  ),
  onText(
    'strcmp',
    'variable',
    'int',
    "Negative, 0 or positive, as the text sorts against a variable's.",
    ([name]) => {
      const read = readVariable(name);
      return (text, context) => {
        const other = read(context);
        return other === undefined ? undefined : compare(text, toText(other));
      };
    },
  ),
  onText(
    'regsub',
    'regex,replacement[,flags]',
    'str',
    'Replaces the first match, or with flag g all; flag i ignores case.',
    ([pattern, template, flags = ''], { asHaproxy }) => {
      if (!/^[gi]*$/.test(flags)) throw new Error('the flags of regsub are g and i');
      const regex = compileRegex(pattern, flags.includes('i'), asHaproxy);
      return (text) => regex.replace(text, template, flags.includes('g'));
    },
  ),
  onText(
    'host_only',
    '',
    'str',
    'An authority in lower case, without its port.',
    () => (text) => lowerAscii(text.replace(/:[^:\]]*$/, '')),
  ),
  onText(
    'port_only',
    '',
    'int',
    "An authority's port, or 0.",
    () => (text) => Number(/:(\d{1,15})$/.exec(text)?.[1] ?? 0),
  ),
  {
    names: ['iif'],
    args: 'then,else',
    type: 'str',
    summary: 'One text if the sample is true, and the other if not.',
    compile:
      ([yes, no]) =>
      (sample) => {
        if (toInt(sample) === undefined) return undefined;
        return toBool(sample) ? yes : no;
      },
  },
  {
    names: ['bytes'],
    args: 'offset[,length]',
    type: 'bin',
    summary:
      'A part of the bytes. Either argument may be a variable; a negative one gives empty bytes.',
    compile([offset, length = String(LARGEST)], { asHaproxy }) {
      const readStart = constantOrVariable(offset, (text) => parseBounded(text, 0, LARGEST));
      const readLength = constantOrVariable(length, (text) => parseBounded(text, 1, LARGEST));
      return (sample, context) => {
        const [start, count] = [readStart, readLength].map((read) =>
          Number(toInt(read(context) ?? '')),
        );
        if (Number.isNaN(start + count)) return undefined;
        if (start < 0 || count < 0) return asHaproxy ? undefined : Buffer.alloc(0);
        return toBytes(sample).subarray(start, start + count);
      };
    },
  },
];
