// The two levels of quoting in the rule language: a line into words, and a word into calls.

const CONTROLS: Record<string, string | undefined> = { n: '\n', r: '\r', t: '\t' };

export type Environment = (name: string) => string | undefined;

interface Piece {
  text: string;
  end: number;
}

/** `${NAME}`, with `[*]` or `-default` after the name, or `$NAME`. */
const VARIABLE = /^\$(?:\{(\.?[a-z_]\w*)(\[\*])?(?:-([^}]*))?}|(\.?[a-z_]\w*))/i;

/** A backslash before a character that is not `escapable` stands for itself, as expressions need. */
function readEscape(line: string, at: number, escapable: string): Piece {
  const next = line[at + 1];
  if (next === undefined || !escapable.includes(next)) return { text: '\\', end: at + 1 };
  if (next !== 'x') return { text: CONTROLS[next] ?? next, end: at + 2 };
  const hex = line.slice(at + 2, at + 4);
  if (!/^[\da-f]{2}$/i.test(hex)) throw new Error('\\x needs two hex digits');
  return { text: String.fromCharCode(parseInt(hex, 16)), end: at + 4 };
}

/** Reads up to the first of `stops` that is neither quoted nor escaped. */
function readQuoted(
  line: string,
  start: number,
  stops: string,
  escapable: string,
  env?: Environment,
): Piece & { before: string[] | null } {
  // The words that a list variable has ended. Null if there is no such variable.
  let before: string[] | null = null;
  let text = '';
  let quote = '';
  let at = start;
  while (at < line.length && (quote !== '' || !stops.includes(line[at]))) {
    const character = line[at];
    if (character === '\\' && quote !== "'") {
      const escape = readEscape(line, at, quote === '"' ? `${escapable}$` : escapable);
      text += escape.text;
      at = escape.end;
      continue;
    }
    if (character === '$' && quote === '"' && env !== undefined) {
      const variable = VARIABLE.exec(line.slice(at));
      if (variable === null)
        throw new Error('"$" starts no variable here; write "\\$" for the sign itself');
      const [, braced, list, fallback = '', bare] = variable;
      const value = env(braced ?? bare) ?? fallback;
      const [first, ...more] = list === undefined ? [value] : value.split(/[ \t\r\n]+/);
      if (list !== undefined) before ??= [];
      text += first;
      for (const next of more) {
        before?.push(text);
        text = next;
      }
      at += variable[0].length;
      continue;
    }
    if (character === quote) quote = '';
    else if (quote === '' && `"'`.includes(character)) quote = character;
    else text += character;
    at++;
  }
  if (quote !== '') throw new Error(`a ${quote} is not closed`);
  return { text, end: at, before };
}

/** With `env`, variables between double quotes are expanded. */
export function splitWords(line: string, env?: Environment): string[] {
  const blanks = ' \t\r\n';
  const words: string[] = [];
  for (let at = 0; at < line.length && line[at] !== '#';) {
    if (blanks.includes(line[at])) {
      at++;
    } else {
      const word = readQuoted(line, at, `${blanks}#`, ` \t#\\'"nrtx`, env);
      if (word.before === null) words.push(word.text);
      else words.push(...[...word.before, word.text].filter((text) => text !== ''));
      at = word.end;
    }
  }
  return words;
}

/** The line that `splitWords` would split into these words. */
export function joinWords(words: readonly string[]): string {
  const escape = (byte: string): string =>
    /["\\]/.test(byte) ? `\\${byte}` : `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return words
    .map((word) =>
      /^[!$-&(-[\]-~]+$/.test(word) ? word : `"${word.replace(/[^ !#-[\]-~]/g, escape)}"`,
    )
    .join(' ');
}

export interface Call {
  readonly name: string;
  readonly args: readonly string[];
}

/** Reads `name(a,b),name,...`. `end` is the position of the first character that is no part of it. */
export function readCalls(text: string, start: number): { calls: Call[]; end: number } {
  const calls: Call[] = [];
  let at = start - 1;
  do {
    const [name] = /^[\w.+-]*/.exec(text.slice(++at)) as string[];
    // A comma too many is harmless.
    if (name === '' && calls.length > 0 && ',]'.includes(text.charAt(at))) continue;
    if (name === '') throw new Error(`a name is missing in "${text}"`);
    const args: string[] = [];
    at += name.length;
    if (text.startsWith('()', at)) {
      at += 2;
    } else if (text[at] === '(') {
      while (text[at] !== ')') {
        const argument = readQuoted(text, at + 1, ',)', ` \\'"nrt`);
        args.push(argument.text);
        at = argument.end;
        if (at === text.length) throw new Error(`the bracket after "${name}" is not closed`);
      }
      at++;
    }
    calls.push({ name, args });
  } while (text[at] === ',');
  return { calls, end: at };
}

export function parseCalls(text: string): Call[] {
  const { calls, end } = readCalls(text, 0);
  if (end < text.length) throw new Error(`unexpected "${text.slice(end)}" in "${text}"`);
  return calls;
}
