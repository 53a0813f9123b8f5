// Reads the part of PCRE's syntax that RE2 lacks into a tree, for the matcher that backtracks.
import { Regex } from '../../base/regex.js';

export type Greed = 'greedy' | 'lazy';

export type Node =
  /** `accepts` has a 1 for each byte that it takes. */
  | { readonly kind: 'byte'; readonly accepts: Uint8Array }
  | { readonly kind: 'sequence'; readonly items: readonly Node[] }
  | { readonly kind: 'choice'; readonly items: readonly Node[] }
  | { readonly kind: 'group'; readonly number: number; readonly body: Node }
  | { readonly kind: 'repeat'; readonly least: number; most: number; greed: Greed; body: Node }
  | { readonly kind: 'atomic'; readonly body: Node }
  | { readonly kind: 'look'; readonly behind: boolean; readonly wanted: boolean; body: Node }
  | { readonly kind: 'reference'; readonly number: number; readonly ignoreCase: boolean }
  | { readonly kind: 'place'; readonly holds: (text: string, at: number) => boolean }
  /** `\K`: the match is said to start here. */
  | { readonly kind: 'restart' };

const MAX_DEPTH = 64;

const isWord = (character = ''): boolean => /\w/.test(character);
const atEnd = (text: string, at: number): boolean =>
  at === text.length || (at === text.length - 1 && text[at] === '\n');

const PLACES: Record<string, ((text: string, at: number) => boolean) | undefined> = {
  '^': (_, at) => at === 0,
  $: atEnd,
  '\\A': (_, at) => at === 0,
  '\\Z': atEnd,
  '\\z': (text, at) => at === text.length,
  '\\b': (text, at) => isWord(text[at - 1]) !== isWord(text[at]),
  '\\B': (text, at) => isWord(text[at - 1]) === isWord(text[at]),
};

const LINE_PLACES: typeof PLACES = {
  '^': (text, at) => at === 0 || (text[at - 1] === '\n' && at < text.length),
  $: (text, at) => at === text.length || text[at] === '\n',
};

/** What matches one byte: a class, an escape or a character. */
const SINGLE =
  /\[\^?]?(?:\[:\^?\w+:]|\\.|[^\]\\])*]|\\x[\da-fA-F]{2}|\\x\{\w+}|\\0[0-7]{0,2}|\\.|[^*+?[\\]/sy;
const REPEAT = /(?:([*+?])|\{(\d+)(,?)(\d*)})([?+]?)/y;
const OPENING = /\((?:\?(?:(<?[=!]|>)|P?<(\w+)>|([ims]*)(?:-([ims]*))?([:)])))?/y;
const REFERENCE = /\\([1-9])|\\g\{?(\d+)}?|\\k[<{](\w+)[>}]|\(\?P=(\w+)\)/y;
const SPELLINGS: Record<string, string | undefined> = {
  '\\h': '[\\t \\xa0]',
  '\\H': '[^\\t \\xa0]',
  '\\e': '\\x1b',
  '\\N': '[^\\n]',
};

export class Parser {
  groups = 0;
  private at = 0;
  private readonly names = new Map<string, number>();
  private readonly singles = new Map<string, Node>();
  private readonly pattern: string;

  /** `flags` has some of i, m and s. */
  constructor(
    pattern: string,
    private flags: string,
  ) {
    this.pattern = pattern.replace(/\\Q(.*?)(?:\\E|$)|\\./gs, (escape, quoted?: string) =>
      quoted === undefined ? escape : quoted.replace(/[^\w\x80-\xff]/g, '\\$&'),
    );
  }

  parse(): Node {
    const node = this.choice(0);
    if (this.at < this.pattern.length) throw new Error('a ")" closes no group');
    return node;
  }

  private take(form: RegExp): (string | undefined)[] | null {
    form.lastIndex = this.at;
    const found = form.exec(this.pattern);
    if (found !== null) this.at = form.lastIndex;
    return found;
  }

  private choice(depth: number): Node {
    if (depth > MAX_DEPTH) throw new Error(`groups can be nested ${MAX_DEPTH} deep`);
    const items: Node[] = [];
    do {
      const sequence: Node[] = [];
      while (!'|)'.includes(this.pattern.charAt(this.at)))
        sequence.push(this.repeated(this.atom(depth)));
      items.push({ kind: 'sequence', items: sequence });
    } while (this.take(/\|/y) !== null);
    return { kind: 'choice', items };
  }

  private repeated(body: Node): Node {
    const found = this.take(REPEAT);
    if (found === null) return body;
    const [, sign, from, comma, to, manner] = found;
    const least = sign === undefined ? Number(from) : Number(sign === '+');
    let most = sign === '?' ? 1 : Infinity;
    if (comma === '') most = least;
    else if (to) most = Number(to);
    if (most < least) throw new Error('the numbers of a repetition are out of order');
    const node: Node = {
      kind: 'repeat',
      least,
      most,
      greed: manner === '?' ? 'lazy' : 'greedy',
      body,
    };
    return manner === '+' ? { kind: 'atomic', body: node } : node;
  }

  private atom(depth: number): Node {
    const reference = this.take(REFERENCE);
    if (reference !== null) return this.reference(reference.slice(1).join(''));
    const opening = this.take(OPENING);
    if (opening !== null) return this.group(opening, depth);
    const text = this.take(SINGLE)?.[0];
    if (text === undefined) throw new Error(`unexpected "${this.pattern.slice(this.at)}"`);
    if (text === '\\K') return { kind: 'restart' };
    const holds = (this.flags.includes('m') ? LINE_PLACES[text] : undefined) ?? PLACES[text];
    return holds === undefined ? this.single(SPELLINGS[text] ?? text) : { kind: 'place', holds };
  }

  private reference(name: string): Node {
    const number = this.names.get(name) ?? Number(name);
    if (!(number >= 1 && number <= this.groups)) throw new Error(`no group ${name} comes before`);
    return { kind: 'reference', number, ignoreCase: this.flags.includes('i') };
  }

  private group(
    [whole, mark, name, on = '', off = '', end]: (string | undefined)[],
    depth: number,
  ): Node {
    const outer = this.flags;
    this.flags = [...'ims']
      .filter((flag) => (outer + on).includes(flag) && !off.includes(flag))
      .join('');
    if (end === ')') return { kind: 'sequence', items: [] };
    const number = whole === '(' || name !== undefined ? ++this.groups : 0;
    if (name !== undefined) this.names.set(name, number);
    const body = this.choice(depth + 1);
    if (this.take(/\)/y) === null) throw new Error('a "(" is not closed');
    this.flags = outer;
    if (mark === '>') return { kind: 'atomic', body };
    if (mark !== undefined)
      return { kind: 'look', behind: mark.startsWith('<'), wanted: mark.endsWith('='), body };
    return number === 0 ? body : { kind: 'group', number, body };
  }

  /** RE2 says which bytes it takes, so that both matchers read classes alike. */
  private single(text: string): Node {
    const source = `(?${this.flags}:${text})`;
    let node = this.singles.get(source);
    if (node === undefined) {
      const regex = new Regex(source);
      const accepts = Uint8Array.from({ length: 256 }, (_, byte) =>
        Number(regex.matchesWhole(String.fromCharCode(byte))),
      );
      node = { kind: 'byte', accepts };
      this.singles.set(source, node);
    }
    return node;
  }
}
