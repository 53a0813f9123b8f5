// Format strings: text with %[expression] in it.
import type { Phase, RuleContext } from './context.js';
import { compileExpression } from './expression.js';
import { toText } from './sample.js';
import { readCalls } from './syntax.js';

export type Format = (context: RuleContext) => string;

/** The short forms, each with the expression that it stands for. */
export const ALIASES: Record<string, string> = {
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

/** Returns the expression's calls, and the position after the item whose "%" is at `at`. */
function readItem(text: string, at: number): ReturnType<typeof readCalls> {
  if (text[at + 1] === '[') {
    const { calls, end } = readCalls(text, at + 2);
    if (text[end] !== ']') throw new Error(`"]" is missing in "${text}"`);
    return { calls, end: end + 1 };
  }
  const [alias] = /^(\{[^}]*}|[a-z\d]*)/i.exec(text.slice(at + 1)) as string[];
  if (!Object.hasOwn(ALIASES, alias)) {
    throw new Error(
      `unknown or unsupported format item "%${alias}"; a percent sign is written "%%"`,
    );
  }
  return { calls: [{ name: ALIASES[alias], args: [] }], end: at + 1 + alias.length };
}

/** An expression with no sample adds nothing. */
export function compileFormat(text: string, phase: Phase): Format {
  let at = text.indexOf('%');
  while (at >= 0 && text[at + 1] === '%') at = text.indexOf('%', at + 2);
  const literal = text.slice(0, at < 0 ? text.length : at).replaceAll('%%', '%');
  if (at < 0) return () => literal;
  const { calls, end } = readItem(text, at);
  const read = compileExpression(calls, phase).one;
  const rest = compileFormat(text.slice(end), phase);
  return (context) => literal + toText(read(context) ?? '') + rest(context);
}
