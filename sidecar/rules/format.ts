// Format strings: text with %[expression] and %alias in it.
import type { RuleContext, Site } from './context.js';
import { compileExpression } from './expression.js';
import { toText } from './sample.js';
import { readCalls, type Call } from './syntax.js';

export type Format = (context: RuleContext) => string;

/** `%(name){flags}alias`, or the same with an expression in place of the alias. */
export interface FormatItem {
  readonly name: string;
  readonly flags: readonly string[];
  readonly alias: string;
  readonly calls: readonly Call[] | null;
}

/** The aliases that stand for an expression. Logs have more. */
const ALIASES: Record<string, string> = {
  ci: 'src',
  cp: 'src_port',
  fi: 'dst',
  fp: 'dst_port',
  f: 'fe_name',
  b: 'be_name',
  s: 'srv_name',
  ST: 'status',
  HM: 'method',
  HU: 'url',
  HPO: 'path',
  H: 'hostname',
  pid: 'pid',
};

export function parseFormat(text: string): (string | FormatItem)[] {
  const parts: (string | FormatItem)[] = [];
  for (let at = 0; at < text.length;) {
    const [literal] = /^(?:[^%]|%%)*/.exec(text.slice(at)) as string[];
    if (literal !== '') parts.push(literal.replaceAll('%%', '%'));
    at += literal.length;
    if (at === text.length) break;
    const [head, name = '', flags = '', alias] =
      /^%(?:\(([^)]*)\))?(?:\{([^}]*)})?([a-z\d]*)/i.exec(text.slice(at)) as string[];
    at += head.length;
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

export function callsOf({ alias, calls }: FormatItem): readonly Call[] {
  if (calls !== null) return calls;
  if (Object.hasOwn(ALIASES, alias)) return [{ name: ALIASES[alias], args: [] }];
  throw new Error(`unknown or unsupported format item "%${alias}"; a percent sign is written "%%"`);
}

/** For anything but a log. An expression with no sample adds nothing. */
export function compileFormat(text: string, site: Site): Format {
  const pieces = parseFormat(text).map((part): Format => {
    if (typeof part === 'string') return () => part;
    if (part.flags.length > 0)
      throw new Error(`the flag "${part.flags[0]}" is supported only in logs`);
    const read = compileExpression(callsOf(part), site).one;
    return (context) => toText(read(context) ?? '');
  });
  if (pieces.length === 1) return pieces[0];
  return (context) => pieces.reduce((result, piece) => result + piece(context), '');
}
