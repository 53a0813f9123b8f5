// Finds one value in JSON text. It reads no further than that value, so a body may be cut short.
import type { Converter } from '../keyword.js';
import { clampInt, type Sample } from '../sample.js';
import { onText } from './inputs.js';

/** A member's name, or an element's index. */
type Step = string | number;

function parsePath(path: string): Step[] {
  const form = /\.((?:[^.[\\]|\\.)+)|\[(\d+)]|\['((?:[^'\\]|\\.)*)']|\["((?:[^"\\]|\\.)*)"]/y;
  const problem = `"${path}" is not a JSON path to one value; write it like $.items[0].name`;
  if (!path.startsWith('$')) throw new Error(problem);
  const steps: Step[] = [];
  for (form.lastIndex = 1; form.lastIndex < path.length;) {
    const found = form.exec(path);
    if (found === null || found[1] === '*') throw new Error(problem);
    const name: string | undefined = found[1] ?? found[3] ?? found[4];
    steps.push(name?.replace(/\\(.)/g, '$1') ?? Number(found[2]));
  }
  return steps;
}

/** Each escape becomes the UTF-8 bytes of its character. */
function unquote(token: string): string {
  return token
    .slice(1, -1)
    .replace(/\\ud[89ab]..\\ud[c-f]..|\\u....|\\./gi, (escape) =>
      Buffer.from(JSON.parse(`"${escape}"`) as string).toString('latin1'),
    );
}

class Scanner {
  private at = 0;
  private readonly literal = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
  private readonly escape = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;

  constructor(private readonly text: string) {}

  /** Moves to the start of that child of the value that starts here. */
  enter(step: Step): boolean {
    const inObject = typeof step === 'string';
    if (!this.accept(inObject ? '{' : '[')) return false;
    for (let index = 0; ; index++) {
      const key = inObject ? this.name() : index;
      if (key === step) return true;
      if (key === undefined || !this.skipValue() || !this.accept(',')) return false;
    }
  }

  /** The text of the value that starts here. */
  value(nested: boolean): string | undefined {
    this.skipBlanks();
    const start = this.at;
    if (!this.skipValue()) return undefined;
    const value = this.text.slice(start, this.at);
    this.skipBlanks();
    // A number at the very end of a cut body may have lost digits.
    const ended = nested ? /[,\]}]/.test(this.text.charAt(this.at)) : this.at === this.text.length;
    return ended ? value : undefined;
  }

  /** It keeps its own stack, since the sender chooses the depth. */
  private skipValue(): boolean {
    const closers: string[] = [];
    do {
      if (closers.at(-1) === '}' && this.name() === undefined) return false;
      const closer = this.accept('{') ? '}' : this.accept('[') ? ']' : undefined;
      if (closer === undefined) {
        if (!this.skipMatch(this.literal) && !this.skipString()) return false;
      } else if (!this.accept(closer)) {
        closers.push(closer);
        continue;
      }
      while (closers.length > 0 && this.accept(closers[closers.length - 1])) closers.pop();
      if (closers.length > 0 && !this.accept(',')) return false;
    } while (closers.length > 0);
    return true;
  }

  /** Reads a member's name and its colon. */
  private name(): string | undefined {
    this.skipBlanks();
    const start = this.at;
    if (!this.skipString()) return undefined;
    const token = this.text.slice(start, this.at);
    return this.accept(':') ? unquote(token) : undefined;
  }

  private skipString(): boolean {
    if (!this.accept('"')) return false;
    while (this.text.charCodeAt(this.at) >= 0x20) {
      if (this.text[this.at] === '\\') {
        if (!this.skipMatch(this.escape)) return false;
      } else if (this.text[this.at++] === '"') {
        return true;
      }
    }
    return false;
  }

  private skipMatch(form: RegExp): boolean {
    form.lastIndex = this.at;
    if (!form.test(this.text)) return false;
    this.at = form.lastIndex;
    return true;
  }

  private accept(character: string): boolean {
    this.skipBlanks();
    if (this.text[this.at] !== character) return false;
    this.at++;
    return true;
  }

  private skipBlanks(): void {
    while (this.at < this.text.length && ' \t\r\n'.includes(this.text[this.at])) this.at++;
  }
}

/** As C's %g writes it, which is how HAProxy gives a number as text. */
function withSixDigits(number: number): string {
  const [digits, exponent] = number.toExponential(5).split('e').map(Number);
  if (exponent >= -4 && exponent < 6) return String(Number(number.toPrecision(6)));
  return `${digits}e${exponent < 0 ? '-' : '+'}${String(Math.abs(exponent)).padStart(2, '0')}`;
}

function toSample(token: string, wantsInteger: boolean, rounds: boolean): Sample | undefined {
  if (token[0] === '"') return unquote(token);
  if (token[0] === '[') return token;
  if (token[0] === '{' || token === 'null') return undefined;
  if (token === 'true' || token === 'false') return token === 'true';
  const number = Number(token);
  if (!Number.isFinite(number)) return undefined;
  if (!wantsInteger && rounds) return withSixDigits(number);
  if (!wantsInteger) return /^-?\d+$/.test(token) ? token : String(number);
  // JSON promises no more than a double holds exactly: RFC 8259, section 6.
  const whole = Math.trunc(number);
  return Number.isSafeInteger(whole) ? clampInt(BigInt(whole)) : undefined;
}

export const jsonQuery: Converter = onText(
  'json_query',
  'path[,int]',
  'any',
  'The string, boolean, number or array at a path like $.items[0].name. A number is text, unless "int" is given; null and objects give no sample.',
  ([path, output = ''], { asHaproxy = false }) => {
    if (output !== '' && output !== 'int')
      throw new Error('the output type of json_query is "int"');
    const steps = parsePath(path);
    return (text) => {
      const scanner = new Scanner(text);
      if (!steps.every((step) => scanner.enter(step))) return undefined;
      const token = scanner.value(steps.length > 0);
      return token === undefined ? undefined : toSample(token, output === 'int', asHaproxy);
    };
  },
);
