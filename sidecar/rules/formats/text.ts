// Writes a format's items as plain text, under the flags Q, E, X, M and bin.
import { Ip } from '../../net/ip.js';
import type { RuleContext } from '../context.js';
import { toText } from '../sample.js';
import type { CapturesItem, ValueItem } from './aliases.js';

export type Flags = ReadonlySet<string>;
export type Piece = (context: RuleContext) => string;

export function hex(value: number, digits: number): string {
  return value.toString(16).toUpperCase().padStart(digits, '0');
}

/** Under +X, the numbers and addresses that have a hex form become words. */
export function inHex(item: ValueItem, flags: Flags): ValueItem {
  const { kind, read, hexDigits } = item;
  if (!flags.has('X') || (kind !== 'address' && hexDigits === undefined)) return item;
  return {
    kind: 'word',
    read: (context) => {
      const value = read(context);
      if (typeof value === 'number') return hex(value, hexDigits ?? 0);
      if (typeof value !== 'string') return value;
      return Ip.parse(value)?.bytes.toString('hex').toUpperCase() ?? value;
    },
  };
}

/** In a log, a byte that is not printable becomes "#" and its hex, as does a quote that could end the value. */
function escaper(flags: Flags, inLog: boolean): (text: string) => string {
  const backslashed = flags.has('E') ? '"\\]' : '';
  const unsafe = [
    ...(inLog && !flags.has('bin') ? [flags.has('Q') ? '[^ !#-~]' : '[^ -~]'] : []),
    ...(flags.has('E') ? ['["\\\\\\]]'] : []),
  ];
  if (unsafe.length === 0) return (text) => text;
  const pattern = RegExp(unsafe.join('|'), 'g');
  const encode = (one: string): string =>
    backslashed.includes(one) ? `\\${one}` : `#${hex(one.charCodeAt(0), 2)}`;
  const any = RegExp(pattern.source);
  return (text) => (any.test(text) ? text.replace(pattern, encode) : text);
}

export function textPiece(given: ValueItem, flags: Flags, inLog: boolean): Piece {
  const { kind, read, digits, plus } = inHex(given, flags);
  const missing = flags.has('Q') ? '""' : flags.has('M') ? '-' : '';
  if (digits !== undefined) return (context) => String(read(context)).padStart(digits, '0');
  if (plus !== undefined)
    return (context) => (plus(context) ? '+' : '') + (read(context) as number);
  if (kind === 'number' || kind === 'word')
    return (context) => '' + ((read(context) as number | string | undefined) ?? missing);
  const quote = flags.has('Q') ? '"' : '';
  const binary = flags.has('bin');
  const escape = escaper(flags, inLog);
  return (context) => {
    const sample = read(context);
    if (sample === null) return quote + quote;
    const text =
      binary && Buffer.isBuffer(sample) ? sample.toString('latin1') : toText(sample ?? '');
    if (quote !== '') return quote + escape(text) + quote;
    return text === '' ? missing : escape(text);
  };
}

/** Nothing if the listener has no slots, and then not the space `after` it either. */
export function capturesPiece({ kind, slots }: CapturesItem, flags: Flags, after: string): Piece {
  const quote = flags.has('Q') ? '"' : '';
  const backslashed = flags.has('E') ? '"\\]' : '';
  const unsafe = flags.has('E') ? /[^ -~]|["#{|}\\\]]/g : /[^ -~]|["#{|}]/g;
  const encode = (text = ''): string =>
    text.replace(unsafe, (one) =>
      backslashed.includes(one) ? `\\${one}` : `#${hex(one.charCodeAt(0), 2)}`,
    );
  return (context) => {
    const values = slots(context);
    if (values === null) return '';
    const texts = values.map(encode);
    if (kind === 'captures') return `${quote}{${texts.join('|')}}${quote}${after}`;
    const absent = quote + quote || '-';
    const listed = texts.map((text, at) =>
      values[at] === undefined ? absent : quote + text + quote,
    );
    return listed.join(' ') + after;
  };
}
