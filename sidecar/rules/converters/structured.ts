// Converters that read and write lists, parameters and JSON strings.
import type { Converter } from '../keyword.js';
import { toText } from '../sample.js';
import { readVariable } from '../variables.js';
import { onText } from './inputs.js';
import { jsonQuery } from './json-query.js';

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

/** A lead byte with as many continuation bytes as it announces, or any other byte above ASCII. */
const SEQUENCE =
  /[\xc0-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf7][\x80-\xbf]{3}|[\x80-\xff]/g;

/** Only what one \u escape can hold counts as a character. */
function decodeSequence(sequence: string, allowsOverlong: boolean): string | undefined {
  if (sequence.length === 1) return undefined;
  let code = sequence.charCodeAt(0) & (0x7f >> sequence.length);
  for (let i = 1; i < sequence.length; i++) code = (code << 6) | (sequence.charCodeAt(i) & 0x3f);
  if (code >= 0xfffe || (code >= 0xd800 && code <= 0xdfff)) return undefined;
  const character = String.fromCharCode(code);
  return allowsOverlong || Buffer.byteLength(character) === sequence.length ? character : undefined;
}

function compileJson(encoding: string): (text: string) => string | undefined {
  if (encoding === '' || encoding === 'ascii') return escapeJson;
  if (!/^utf8p?s?$/.test(encoding)) throw new Error(`unknown input code "${encoding}"`);
  const allowsOverlong = encoding.includes('p');
  const dropsErrors = encoding.endsWith('s');
  return (text) => {
    let sound = true;
    const decoded = text.replace(SEQUENCE, (sequence) => {
      const character = decodeSequence(sequence, allowsOverlong);
      sound &&= character !== undefined;
      return character ?? '';
    });
    return sound || dropsErrors ? escapeJson(decoded) : undefined;
  };
}

/** The weight of one entry of Accept-Language, from what follows its range. */
function weightOf(parameter: string | undefined): number {
  const weight = /^q=([01](?:\.\d*)?)$/i.exec(parameter?.trim() ?? '');
  return weight === null ? 1 : Math.min(Number(weight[1]), 1);
}

function chooseLanguage(
  accepted: string,
  offered: readonly string[],
  inOrder: boolean,
): string | undefined {
  let best: string | undefined;
  let bestWeight = 0;
  for (const entry of accepted.split(',')) {
    const [padded, parameter] = entry.split(';', 2);
    const range = padded.trim();
    const fitting = offered.filter((one) => range === one || range.startsWith(`${one}-`));
    const language = !inOrder && fitting.includes(range) ? range : fitting.at(0);
    const weight = weightOf(parameter);
    if (language === undefined || weight <= bestWeight) continue;
    best = language;
    bestWeight = weight;
  }
  return best;
}

export const structuredConverters: Converter[] = [
  onText(
    'json',
    '[input-code]',
    'str',
    'Escapes text for use inside a JSON string. The code is ascii or utf8; after utf8, "p" mends overlong forms and "s" drops errors.',
    ([encoding = 'ascii']) => compileJson(encoding),
  ),
  jsonQuery,
  onText(
    'language',
    'languages[,default]',
    'str',
    'Of languages like "en;fr", the one that an Accept-Language value weighs highest.',
    ([languages, fallback], { asHaproxy = false }) => {
      const offered = languages.split(';').filter((language) => language !== '');
      return (text) => chooseLanguage(text, offered, asHaproxy) ?? (fallback || undefined);
    },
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
    'The value of the first parameter of this name. Neither name nor value is decoded.',
    ([name, given = '&']) => {
      const delimiter = /^0x[\da-f]{2}$/i.test(given) ? String.fromCharCode(Number(given)) : given;
      if (delimiter.length !== 1) throw new Error('the delimiter of param is one character');
      return (text) =>
        text
          .split(delimiter)
          .find((pair) => pair === name || pair.startsWith(`${name}=`))
          ?.slice(name.length + 1);
    },
  ),
];
