// Compiles a log format into a function that makes one line, which no sample can split.
import type { Site } from '../../rules/context.js';
import { compileExpression } from '../../rules/expression.js';
import { callsOf, parseFormat, type FormatItem } from '../../rules/format.js';
import { toText, type Sample } from '../../rules/sample.js';
import { logItems, type Ended, type Item } from './items.js';

const CONNECTIONS = '%ac/%fc/%bc/%sc/%rc %sq/%bq';

export const NAMED_FORMATS: Record<string, string> = {
  httplog: `%ci:%cp [%tr] %ft %b/%s %TR/%Tw/%Tc/%Tr/%Ta %ST %B %CC %CS %tsc ${CONNECTIONS} %hr %hs %{+Q}r`,
  tcplog: `%ci:%cp [%t] %ft %b/%s %Tw/%Tc/%Tt %B %ts ${CONNECTIONS}`,
  clf: '%{+Q}o %{-Q}ci - - [%{-Q}trg] %r %ST %B "" "" %cp %{-Q}ms %ft %b %s %TR %Tw %Tc %Tr %Ta %tsc %ac %fc %bc %sc %rc %sq %bq %CC %CS %hrl %hsl',
};

type Piece = (ended: Ended) => string;

function hex(character: string, digits: number): string {
  return character.charCodeAt(0).toString(16).toUpperCase().padStart(digits, '0');
}

function applyFlags(current: ReadonlySet<string>, flags: readonly string[]): Set<string> {
  const result = new Set(current);
  for (const flag of flags) {
    if (!/^[+-](Q|E|json)$/.test(flag))
      throw new Error(`unknown or unsupported format flag "${flag}"`);
    if (flag[0] === '+') result.add(flag.slice(1));
    else result.delete(flag.slice(1));
  }
  return result;
}

const isNumber = (sample: Sample): boolean =>
  typeof sample === 'number' || typeof sample === 'bigint';

/** Bytes that are not printable become "#" and their hex, and so does a quote that could end the value. */
function textPiece(read: Item, flags: ReadonlySet<string>): Piece {
  const quote = flags.has('Q') ? '"' : '';
  const escapes = flags.has('E');
  const unsafe = escapes ? /[^ -~]|["\\\]]/g : quote ? /[^ !#-~]/g : /[^ -~]/g;
  const encode = (one: string): string =>
    escapes && '"\\]'.includes(one) ? `\\${one}` : `#${hex(one, 2)}`;
  return (ended) => {
    const sample = read(ended);
    if (typeof sample === 'number') return String(sample);
    if (sample === null) return '';
    const text = toText(sample ?? '');
    if (text === '' && quote === '') return '-';
    return quote + (text.search(unsafe) < 0 ? text : text.replace(unsafe, encode)) + quote;
  };
}

/** Nothing if the listener has no slots, and then not the space after it either. */
function capturesPiece(alias: string, flags: ReadonlySet<string>, after: string): Piece {
  const direction = alias[1] === 'r' ? 'request' : 'response';
  const quote = flags.has('Q') ? '"' : '';
  const encode = (text: string): string =>
    text.replace(/[^ -~]|["#{|}]/g, (one) => `#${hex(one, 2)}`);
  return ({ stream }) => {
    const slots = stream.captureLengths?.[direction];
    if (slots === undefined || slots.length === 0) return '';
    const texts = slots.map((_, slot) =>
      encode(stream.ruleState?.captures?.[direction][slot] ?? ''),
    );
    if (!alias.endsWith('l')) return `${quote}{${texts.join('|')}}${quote}${after}`;
    return texts.map((text) => quote + text + quote || '-').join(' ') + after;
  };
}

function jsonText(text: string): string {
  return JSON.stringify(text).replace(/[^ -~]/g, (one) => `\\u${hex(one, 4)}`);
}

function jsonPiece(read: Item, name: string): Piece {
  const [key, type] = name.split(':');
  if (type !== undefined) throw new Error(`the type in "%(${name})" is not supported`);
  const label = `${jsonText(key)}: `;
  return (ended) => {
    const sample = read(ended) ?? null;
    const bare = sample === null || typeof sample === 'boolean' || isNumber(sample);
    return label + (bare ? String(sample) : jsonText(toText(sample)));
  };
}

export function compileLogFormat(text: string, site: Site): Piece {
  const items = logItems();
  const reader = (item: FormatItem): Item => {
    if (Object.hasOwn(items, item.alias)) return items[item.alias];
    const read = compileExpression(callsOf(item), site).one;
    return ({ stream }) => read(stream);
  };
  const pieces: Piece[] = [];
  const members: Piece[] = [];
  let flags = new Set<string>();
  /** The text so far ends in a space, or is empty, so that a further space would be one too many. */
  let spaced = true;
  const parts = parseFormat(text);
  for (const [index, part] of parts.entries()) {
    if (typeof part === 'string') {
      const literal: string = part.replace(/[\0- ]+/g, ' ').replace(spaced ? /^ / : /^$/, '');
      if (literal === '') continue;
      pieces.push(() => literal);
      spaced = literal.endsWith(' ');
    } else if (part.alias === 'o') {
      flags = applyFlags(flags, part.flags);
    } else if (flags.has('json')) {
      if (part.name !== '') members.push(jsonPiece(reader(part), part.name));
    } else if (/^h[rs]l?$/.test(part.alias)) {
      const next = parts[index + 1];
      spaced = typeof next === 'string' && next.startsWith(' ');
      pieces.push(capturesPiece(part.alias, applyFlags(flags, part.flags), spaced ? ' ' : ''));
    } else {
      if (part.flags.includes('+json'))
        throw new Error('+json is supported only for the whole line, as %{+json}o');
      pieces.push(textPiece(reader(part), applyFlags(flags, part.flags)));
      spaced = false;
    }
  }
  if (flags.has('json')) return (ended) => `{${members.map((member) => member(ended)).join(', ')}}`;
  return (ended) => {
    let line = '';
    for (let i = 0; i < pieces.length; i++) line += pieces[i](ended);
    return line;
  };
}
