// The match methods: each turns a list of patterns into a test of one sample.
import { Regex } from '../base/regex.js';
import { Ip } from '../net/ip.js';
import {
  lowerAscii,
  parseBounded,
  parseHex,
  parseInteger,
  toBool,
  toBytes,
  toInt,
  toIp,
  toText,
  type Int,
  type Sample,
} from './sample.js';

export type Matcher = (sample: Sample) => boolean;
type Method = (patterns: readonly string[], ignoreCase: boolean) => Matcher;

function textMethod(build: (patterns: readonly string[]) => (text: string) => boolean): Method {
  return (patterns, ignoreCase) => {
    const test = build(ignoreCase ? patterns.map(lowerAscii) : patterns);
    return ignoreCase
      ? (sample) => test(lowerAscii(toText(sample)))
      : (sample) => test(toText(sample));
  };
}

/** One lookup for each distinct length, however many patterns there are. */
function affixMethod(cut: (text: string, length: number) => string): Method {
  return textMethod((patterns) => {
    const set = new Set(patterns);
    const lengths = [...new Set(patterns.map(({ length }) => length))];
    return (text) => lengths.some((length) => length <= text.length && set.has(cut(text, length)));
  });
}

/** The pattern must stand between delimiters, or the ends of the text. */
function wordMethod(delimiters: string): Method {
  const isEdge = (character: string | undefined): boolean =>
    character === undefined || delimiters.includes(character);
  const contains = (text: string, word: string): boolean => {
    for (let at = text.indexOf(word); at >= 0 && word !== ''; at = text.indexOf(word, at + 1)) {
      if (isEdge(text[at - 1]) && isEdge(text[at + word.length])) return true;
    }
    return false;
  };
  const edges = RegExp(`^[${delimiters}]+|[${delimiters}]+$`, 'g');
  return textMethod((patterns) => {
    const words = patterns.map((pattern) => pattern.replace(edges, ''));
    return (text) => words.some((word) => contains(text, word));
  });
}

const OPERATORS: Record<string, (value: Int, bound: Int) => boolean> = {
  eq: (value, bound) => value === bound,
  ge: (value, bound) => value >= bound,
  gt: (value, bound) => value > bound,
  le: (value, bound) => value <= bound,
  lt: (value, bound) => value < bound,
};

function integerMethod(read: (sample: Sample) => Int | undefined): Method {
  return (patterns) => {
    const tests: ((value: Int) => boolean)[] = [];
    let operator = OPERATORS.eq;
    for (const pattern of patterns) {
      const range = /^(-?\d*):(-?\d*)$/.exec(pattern) ?? /^(\d+)-(\d+)$/.exec(pattern);
      if (Object.hasOwn(OPERATORS, pattern)) {
        operator = OPERATORS[pattern];
      } else if (range === null) {
        const [compare, bound] = [operator, parseInteger(pattern)];
        tests.push((value) => compare(value, bound));
      } else {
        if (operator !== OPERATORS.eq)
          throw new Error(`the range ${pattern} cannot follow an operator`);
        const least = range[1] === '' ? -Infinity : parseInteger(range[1]);
        const most = range[2] === '' ? Infinity : parseInteger(range[2]);
        tests.push((value) => value >= least && value <= most);
      }
    }
    if (tests.length === 0) throw new Error('a number to compare with is missing');
    return (sample) => {
      const value = read(sample);
      return value !== undefined && tests.some((test) => test(value));
    };
  };
}

/** A length in bits, or an address of the same family. */
export function parseMask(text: string, size: number): Ip {
  const mask = Ip.parse(text) ?? Ip.mask(parseBounded(text, 0, size * 8), size);
  if (mask.bytes.length !== size)
    throw new Error(`the mask ${text} is of the other address family`);
  return mask;
}

/** One lookup for each distinct mask. */
const ipMethod: Method = (patterns) => {
  const byMask = new Map<string, { mask: Ip; networks: Set<number | string> }>();
  for (const pattern of patterns) {
    const [, host, bits] = /^([^/]*)(?:\/(.*))?$/s.exec(pattern) as (string | undefined)[];
    const address = Ip.parse(host ?? '');
    if (address === undefined) throw new Error(`"${pattern}" is not an IP address or network`);
    const size = address.bytes.length;
    const mask = parseMask(bits ?? String(size * 8), size);
    const group = byMask.get(String(mask)) ?? { mask, networks: new Set() };
    byMask.set(String(mask), group);
    group.networks.add(address.keyUnder(mask));
  }
  const groups = [...byMask.values()];
  return (sample) => {
    const address = toIp(sample);
    return groups.some(({ mask, networks }) => {
      const comparable = mask.isV4 ? address?.toV4() : address?.toV6();
      return comparable !== undefined && networks.has(comparable.keyUnder(mask));
    });
  };
};

export const METHODS: Record<string, Method> = {
  found: () => () => true,
  bool: () => toBool,
  int: integerMethod(toInt),
  len: integerMethod((sample) => (Buffer.isBuffer(sample) ? sample : toText(sample)).length),
  ip: ipMethod,
  bin: (patterns) => {
    const blocks = patterns.map(parseHex);
    return (sample) => blocks.some((block) => block.equals(toBytes(sample)));
  },
  str: textMethod((patterns) => {
    const set = new Set(patterns);
    return (text) => set.has(text);
  }),
  beg: affixMethod((text, length) => text.slice(0, length)),
  end: affixMethod((text, length) => text.slice(text.length - length)),
  sub: textMethod((patterns) => (text) => patterns.some((pattern) => text.includes(pattern))),
  dir: wordMethod('/?'),
  dom: wordMethod('/?.:'),
  reg: (patterns, ignoreCase) => {
    const expressions = patterns.map((pattern) => new Regex(pattern, ignoreCase));
    return (sample) => expressions.some((regex) => regex.test(toText(sample)));
  },
};
