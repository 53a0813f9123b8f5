// The match methods: which index each uses, and how it reads patterns and samples.
import { lookUp } from '../../base/suggest.js';
import { compileRegex } from '../regex/index.js';
import {
  lowerAscii,
  parseHex,
  parseInteger,
  toBytes,
  toInt,
  toText,
  type Int,
  type Sample,
} from '../sample.js';
import {
  AffixIndex,
  ExactIndex,
  ListIndex,
  NetworkIndex,
  type Index,
  type ReadText,
} from './indexes.js';

export type Matcher = (sample: Sample) => boolean;
type Method = (read: ReadText, ignoreCase: boolean, asHaproxy: boolean) => Index;

/** The pattern must stand between delimiters, or the ends of the text. */
function wordMethod(delimiters: string): Method {
  const isEdge = (character: string | undefined): boolean =>
    character === undefined || delimiters.includes(character);
  const edges = RegExp(`^[${delimiters}]+|[${delimiters}]+$`, 'g');
  return (read) =>
    new ListIndex((key) => {
      const word = read(key).replace(edges, '');
      return (text: string) => {
        for (let at = text.indexOf(word); at >= 0 && word !== ''; at = text.indexOf(word, at + 1)) {
          if (isEdge(text[at - 1]) && isEdge(text[at + word.length])) return true;
        }
        return false;
      };
    }, read);
}

const OPERATORS: Record<string, (value: Int, bound: Int) => boolean> = {
  eq: (value, bound) => value === bound,
  ge: (value, bound) => value >= bound,
  gt: (value, bound) => value > bound,
  le: (value, bound) => value <= bound,
  lt: (value, bound) => value < bound,
};

/** A number, a range, or an operator and a number. `parse` reads each number. */
function comparison(pattern: string, parse: (text: string) => Int): (value: Int) => boolean {
  const [, operator = 'eq', rest] = /^(?:(eq|ge|gt|le|lt) )?(.*)$/s.exec(pattern) as string[];
  const range = /^(-?[\d.]*):(-?[\d.]*)$/.exec(rest) ?? /^([\d.]+)-([\d.]+)$/.exec(rest);
  if (range === null) {
    const [compare, bound] = [OPERATORS[operator], parse(rest)];
    return (value) => compare(value, bound);
  }
  if (operator !== 'eq') throw new Error(`the range ${rest} cannot follow an operator`);
  const least = range[1] === '' ? -Infinity : parse(range[1]);
  const most = range[2] === '' ? Infinity : parse(range[2]);
  return (value) => value >= least && value <= most;
}

function numberMethod(read: (sample: Sample) => Int | undefined, parse = parseInteger): Method {
  return () => new ListIndex((key) => comparison(key, parse), read);
}

/** "3.1" is 3 in the upper 16 bits, and 1 in the lower. */
function parseVersion(text: string): number {
  const [major, minor = '0'] = text.split('.');
  return Number(parseInteger(major)) * 65_536 + Number(parseInteger(minor));
}

const METHODS: Record<string, Method> = {
  int: numberMethod(toInt),
  version: numberMethod(toInt, parseVersion),
  len: numberMethod((sample) => (Buffer.isBuffer(sample) ? sample : toText(sample)).length),
  ip: (_read, _ignoreCase, asHaproxy) => new NetworkIndex(asHaproxy),
  bin: () =>
    new ExactIndex(
      (key) => parseHex(key).toString('latin1'),
      (sample) => toBytes(sample).toString('latin1'),
    ),
  str: (read) => new ExactIndex(read, read),
  beg: (read) => new AffixIndex(true, read),
  end: (read) => new AffixIndex(false, read),
  sub: (read) =>
    new ListIndex((key) => {
      const part = read(key);
      return (text: string) => text.includes(part);
    }, read),
  dir: wordMethod('/?'),
  dom: wordMethod('/?.:'),
  reg: (_, ignoreCase, asHaproxy) =>
    new ListIndex((key) => {
      const regex = compileRegex(key, ignoreCase, asHaproxy);
      return (text: string) => regex.test(text);
    }, toText),
};

export function createIndex(method: string, ignoreCase: boolean, asHaproxy: boolean): Index {
  const read: ReadText = ignoreCase ? (sample) => lowerAscii(toText(sample)) : toText;
  return lookUp(METHODS, method, 'match method')(read, ignoreCase, asHaproxy);
}

/** An operator stands for the numbers after it, so it is joined to each. */
function withOperators(patterns: readonly string[]): string[] {
  let operator = 'eq';
  const joined = patterns.flatMap((pattern) => {
    if (!Object.hasOwn(OPERATORS, pattern)) return `${operator} ${pattern}`;
    operator = pattern;
    return [];
  });
  if (joined.length === 0 && patterns.length > 0)
    throw new Error('a number to compare with is missing');
  return joined;
}

/** Up to this many, trying each pattern is cheaper than hashing the sample. */
const FEW = 6;
const COMPARISONS: Record<string, ((text: string, pattern: string) => boolean) | undefined> = {
  str: (text, pattern) => text === pattern,
  beg: (text, pattern) => text.startsWith(pattern),
  end: (text, pattern) => text.endsWith(pattern),
  sub: (text, pattern) => text.includes(pattern),
};

/** A test against patterns that never change. */
export function compileMatcher(
  method: string,
  patterns: readonly string[],
  ignoreCase = false,
  asHaproxy = false,
): Matcher {
  const index = createIndex(method, ignoreCase, asHaproxy);
  const compare = COMPARISONS[method];
  if (compare !== undefined && patterns.length <= FEW) {
    const wanted = ignoreCase ? patterns.map(lowerAscii) : patterns;
    return (sample) => {
      const text = ignoreCase ? lowerAscii(toText(sample)) : toText(sample);
      for (let i = 0; i < wanted.length; i++) if (compare(text, wanted[i])) return true;
      return false;
    };
  }
  const keys = ['int', 'len', 'version'].includes(method) ? withOperators(patterns) : patterns;
  keys.forEach((key, id) => index.add({ id, key, value: '' }));
  return (sample) => index.find(sample) !== undefined;
}
