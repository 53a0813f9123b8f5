// Format strings: text with %[expression] and %alias in it.
import { isFieldValue } from '../http/headers.js';
import type { RuleContext, Site } from './context.js';
import { percentEncode } from './converters/encoding.js';
import { compileExpression } from './expression.js';
import { aliasItem, type Item, type LogMoment, type ValueItem } from './formats/aliases.js';
import { encodedLine, encodedPiece } from './formats/encodings.js';
import { capturesPiece, textPiece, type Flags, type Piece } from './formats/text.js';
import { readCalls, type Call } from './syntax.js';

export type Format = (context: RuleContext) => string;

/** `%(name){flags}alias`, or the same with an expression in place of the alias. */
interface FormatItem {
  readonly name: string;
  readonly flags: readonly string[];
  readonly alias: string;
  readonly calls: readonly Call[] | null;
}

function parseFormat(text: string): (string | FormatItem)[] {
  const parts: (string | FormatItem)[] = [];
  for (let at = 0; at < text.length;) {
    const [literal] = /^(?:[^%]|%%)*/.exec(text.slice(at)) as string[];
    if (literal !== '') parts.push(literal.replaceAll('%%', '%'));
    at += literal.length;
    if (at === text.length) break;
    const [head, name = '', flags = '', alias] =
      /^%(?:\(([^)]*)\))?(?:\{([^}]*)})?([a-z\d]*)/i.exec(text.slice(at)) as string[];
    at += head.length;
    const closing = alias === '' ? { '(': ')', '{': '}' }[text[at]] : undefined;
    if (closing !== undefined && !text.includes(closing, at))
      throw new Error(`"${closing}" is missing in "${text}"`);
    const expression = alias === '' && text[at] === '[' ? readCalls(text, at + 1) : null;
    if (expression !== null) {
      if (text[expression.end] !== ']') throw new Error(`"]" is missing in "${text}"`);
      at = expression.end + 1;
    }
    parts.push({
      name,
      flags: flags === '' ? [] : flags.split(','),
      alias,
      calls: expression?.calls ?? null,
    });
  }
  return parts;
}

function applyFlags(current: Flags, flags: readonly string[]): Flags {
  const result = new Set(current);
  for (const flag of flags) {
    const [, sign, name] = /^([+-]?)(Q|E|X|M|bin|json|cbor)$/.exec(flag) ?? [];
    if (name === undefined)
      throw new Error(`unknown format flag "${flag}"; there is Q, E, X, M, bin, json and cbor`);
    // HAProxy's own TCP CLF format has a flag with no sign, which does nothing there.
    if (sign === '+') result.add(name);
    else if (sign === '-') result.delete(name);
  }
  if (result.has('json') && result.has('cbor'))
    throw new Error('+json and +cbor exclude each other');
  return result;
}

const isEncoded = (flags: Flags): boolean => flags.has('json') || flags.has('cbor');

function headPiece(item: ValueItem, flags: Flags): Piece {
  const piece = textPiece(item, new Set([...flags].filter((flag) => flag !== 'Q')), false);
  return (context) => {
    const text = piece(context);
    return isFieldValue(text) ? text : text.replace(/[^\t -~\x80-\xff]/g, percentEncode);
  };
}

/** From this many pieces on, a format is worth a function of its own. */
const MANY_PIECES = 12;

/**
 * V8 can inline calls that each have their own place in the source, and not those of a loop. The
 * source has only the names p0, p1 and so on: no text from configuration enters it.
 */
function unrolled(pieces: readonly (string | Piece)[]): Format {
  const names = pieces.map((_, index) => `p${index}`);
  const terms = pieces.map(
    (piece, at) => names[at] + (typeof piece === 'string' ? '' : '(context)'),
  );
  const source = `const [${names.join()}] = pieces; return (context) => ${terms.join(' + ')};`;
  return new Function('pieces', source)(pieces) as Format;
}

function join(pieces: readonly (string | Piece)[]): Format {
  const [only] = pieces;
  if (pieces.length === 1) return typeof only === 'string' ? () => only : only;
  if (pieces.length >= MANY_PIECES) return unrolled(pieces);
  return (context) => {
    let line = '';
    for (let i = 0; i < pieces.length; i++) {
      const piece = pieces[i];
      line += typeof piece === 'string' ? piece : piece(context);
    }
    return line;
  };
}

/**
 * With `log` it makes a log's line: spaces are merged, a missing sample is a dash, and no sample can
 * split the line. Otherwise text is kept as it is, and a missing sample adds nothing.
 */
export function compileFormat(text: string, site: Site, log: LogMoment | null = null): Format {
  const itemOf = ({ alias, calls }: FormatItem): Item =>
    calls === null
      ? aliasItem(alias, site, log)
      : { kind: 'sample', read: compileExpression(calls, site).one };
  const parts = parseFormat(text);
  const pieces: (string | Piece)[] = [];
  const members: [name: string, value: Piece][] = [];
  let common: Flags = new Set(log === null ? [] : ['M']);
  /** The text so far ends in a space, or is empty, so that a further space would be one too many. */
  let spaced = true;
  for (const [index, part] of parts.entries()) {
    if (typeof part === 'string') {
      const merged = log === null ? part : part.replace(/[\0- ]+/g, ' ');
      // Outside logs, only the space that sets off an opening %o is dropped.
      const trims: boolean = spaced && (log !== null || (index > 0 && pieces.length === 0));
      const literal: string = trims ? merged.replace(/^ /, '') : merged;
      if (literal === '') continue;
      pieces.push(literal);
      spaced = literal.endsWith(' ');
      continue;
    }
    if (part.alias === 'o') {
      common = applyFlags(common, part.flags);
      continue;
    }
    // An item cannot choose +bin, or leave the encoding of the whole.
    const fixed = isEncoded(common) ? /^.(bin|json|cbor)$/ : /^.bin$/;
    const flags = applyFlags(
      common,
      part.flags.filter((flag) => !fixed.test(flag)),
    );
    const item = itemOf(part);
    const [name, type] = part.name.split(':');
    if (![undefined, 'str', 'sint', 'bool'].includes(type))
      throw new Error(`the type in "%(${part.name})" must be str, sint or bool`);
    const next = parts[index + 1];
    spaced = false;
    if (isEncoded(common)) {
      if (name !== '') members.push([name, encodedPiece(item, flags, type)]);
    } else if (site.encodesSamples && item.kind === 'sample') {
      pieces.push(headPiece(item, flags));
    } else if (isEncoded(flags)) {
      pieces.push(encodedPiece(item, flags, type));
    } else if ('slots' in item) {
      spaced = log !== null && typeof next === 'string' && next.startsWith(' ');
      pieces.push(capturesPiece(item, flags, spaced ? ' ' : ''));
    } else {
      pieces.push(textPiece(item, flags, log !== null));
    }
  }
  return join(isEncoded(common) ? encodedLine(members, common) : pieces);
}
