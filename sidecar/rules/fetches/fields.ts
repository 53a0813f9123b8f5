// Fetches of what a message can have several of: header fields, cookies and parameters.
import { lookUp } from '../../base/suggest.js';
import { splitValues, trimBlanks, type Headers } from '../../http/headers.js';
import { Ip } from '../../net/ip.js';
import { readLatin1 } from '../../net/latin1.js';
import type { Direction, Phase, RuleContext, Site } from '../context.js';
import { directionOf, type Fetch } from '../keyword.js';
import { lowerAscii, parseInteger, toInt, type Sample, type SampleType } from '../sample.js';

type List = (context: RuleContext) => string[];
type Pair = readonly [name: string, value: string];
/** "either" is the message of the phase. */
type Side = Direction | 'either';

/** `pick` gives the index of the occurrence that stands for all. */
interface Family {
  names: string[];
  args: string;
  what: string;
  needsResponse: boolean;
  source(args: readonly string[], site: Site, withAttributes?: boolean): List;
  pick(args: readonly string[]): { index: number; only: boolean };
}

const MESSAGES = { request: 'a request', response: 'a response', either: "this phase's message" };

function directionFor(side: Side, phase: Phase): Direction {
  return side === 'either' ? directionOf(phase) : side;
}

function fieldValues(headers: Headers | undefined, name: string): string[] {
  if (headers === undefined) return [];
  return name === '' ? headers.fields.filter((_, index) => index % 2 === 1) : headers.getAll(name);
}

function headerFamily(side: Side, names: string[], whole = false): Family {
  return {
    names,
    args: '[name][,occurrence]',
    what: `${whole ? 'whole line' : 'comma-separated value'} of a header of ${MESSAGES[side]}`,
    needsResponse: side === 'response',
    source([given = ''], { phase }) {
      const name = given.toLowerCase();
      const direction = directionFor(side, phase);
      return (context) => {
        const lines = fieldValues(context[direction]?.headers, name);
        for (let i = 0; i < lines.length; i++) {
          if (!whole && lines[i].includes(',')) return lines.flatMap(splitValues).map(trimBlanks);
          // A rule may have left space around a value, which is sent as it is.
          lines[i] = trimBlanks(lines[i]);
        }
        return lines;
      };
    },
    pick([, occurrence]) {
      const number = Number(parseInteger(occurrence || '0'));
      return { index: number > 0 ? number - 1 : number || -1, only: number !== 0 };
    },
  };
}

function toPairs(texts: readonly string[]): Pair[] {
  const pairs: Pair[] = [];
  for (const text of texts) {
    const mark = text.indexOf('=');
    if (mark >= 0) pairs.push([text.slice(0, mark), text.slice(mark + 1)]);
  }
  return pairs;
}

/** A comma ends a cookie too, as in RFC 2109. Neither separator counts between quotes. */
const COOKIE = /(?:[^;,"]|"(?:[^"\\]|\\.?)*"?)+/gs;

/** What follows the first pair of a Set-Cookie line is its attributes. */
function cookiesOf(context: RuleContext, direction: Direction, withAttributes = false): Pair[] {
  const sent = direction === 'request';
  const lines = fieldValues(context[direction]?.headers, sent ? 'cookie' : 'set-cookie');
  const most = sent || withAttributes ? undefined : 1;
  const texts = lines.flatMap((line) => line.match(COOKIE)?.slice(0, most) ?? []);
  const pairs = toPairs(texts).map(([name, value]): Pair => [trimBlanks(name), trimBlanks(value)]);
  // In RFC 2109 such a name is that of an attribute.
  return pairs.filter(([name]) => !name.startsWith('$'));
}

/** '' is any name. */
function valuesNamed(pairs: readonly Pair[], wanted: string, ignoreCase = false): string[] {
  return pairs
    .filter(([name]) => wanted === '' || (ignoreCase ? lowerAscii(name) : name) === wanted)
    .map(([, value]) => value);
}

function cookieFamily(side: Side, names: string[]): Family {
  return {
    names,
    args: '[name]',
    what: `value of a cookie in ${MESSAGES[side]}`,
    needsResponse: side === 'response',
    source([name = ''], { phase }, withAttributes) {
      const direction = directionFor(side, phase);
      return (context) => valuesNamed(cookiesOf(context, direction, withAttributes), name);
    },
    pick: ([name = '']) => ({ index: name === '' ? 0 : -1, only: false }),
  };
}

function parameters(name: string, flag: string, texts: List): List {
  const ignoreCase = flag !== '' && lookUp({ i: true }, flag, 'flag');
  const wanted = ignoreCase ? lowerAscii(name) : name;
  return (context) => valuesNamed(toPairs(texts(context)), wanted, ignoreCase);
}

const urlParameters: Family = {
  names: ['urlp', 'url_param'],
  args: '[name][,delimiter][,flag]',
  what: 'value of a parameter in the URL, not decoded. Parameters start after the delimiter, by default `?`; the flag `i` ignores the case of names',
  needsResponse: false,
  source([name = '', delimiter = '', flag = '']) {
    const mark = delimiter[0] ?? '?';
    const hex = mark.charCodeAt(0).toString(16).padStart(2, '0');
    const separators = new RegExp(`[&;\\x${hex}]`);
    return parameters(name, flag, ({ request }) => {
      const start = request?.target.indexOf(mark) ?? -1;
      return request === null || start < 0 ? [] : request.target.slice(start + 1).split(separators);
    });
  },
  pick: () => ({ index: 0, only: false }),
};

const bodyParameters: Family = {
  names: ['req.body_param'],
  args: '[name][,flag]',
  what: "value of a parameter in the request's body, not decoded. The flag `i` ignores the case of names",
  needsResponse: false,
  source: ([name = '', flag = ''], { asHaproxy }) =>
    parameters(name, flag, (context) => {
      const { bytes, complete } = context.payload('request');
      if (!complete) context.wantsMore = true;
      return readLatin1(bytes, 0, bytes.length).split(asHaproxy ? /[&;]/ : '&');
    }),
  pick: () => ({ index: 0, only: false }),
};

/** As in RFC 7239: IPv6 may be in brackets, and IPv4 may have a port, which is dropped. */
function toNodeAddress(text: string): Ip | undefined {
  const [, host, port] = /^([\d.]+):(\d{1,5})$/.exec(text) ?? [];
  if (host !== undefined) return Number(port) <= 65535 ? Ip.parse(host) : undefined;
  const bracketed = text.startsWith('[') && text.endsWith(']') && text.includes(':');
  return Ip.parse(bracketed ? text.slice(1, -1) : text);
}

function valuesOf(
  family: Family,
  suffix: string,
  type: SampleType,
  cast: (text: string) => Sample | undefined,
): Fetch {
  const { names, args, what, needsResponse } = family;
  return {
    names: names.map((name) => name + suffix),
    args,
    type,
    needsResponse,
    summary: `One ${what}.`,
    compile(given, site) {
      const list = family.source(given, site);
      const { index, only } = family.pick(given);
      const one = (context: RuleContext): Sample | undefined => {
        const text = list(context).at(index);
        return text === undefined ? undefined : cast(text);
      };
      if (only) return one;
      return {
        one,
        all: type === 'str' ? list : (context) => list(context).flatMap((text) => cast(text) ?? []),
      };
    },
  };
}

function countOf({ names, what, source, needsResponse }: Family): Fetch {
  return {
    names: names.map((name) => `${name}_cnt`),
    args: '[name]',
    type: 'int',
    needsResponse,
    summary: `Counts each ${what}.`,
    compile(args, site) {
      // HAProxy counts the attributes of a Set-Cookie line as cookies.
      const list = source(args, site, site.asHaproxy);
      return (context) => list(context).length;
    },
  };
}

function namesOf(
  suffix: string,
  what: string,
  list: (context: RuleContext, direction: Direction) => string[],
): Fetch[] {
  return (['request', 'response'] as const).map((direction) => ({
    names: [`${direction.slice(0, 3)}.${suffix}`],
    args: '[delimiter]',
    type: 'str',
    needsResponse: direction === 'response',
    summary: `The names of the ${direction}'s ${what}, joined by one character, by default a comma.`,
    compile([delimiter]) {
      const mark = delimiter?.[0] ?? ',';
      return (context) =>
        context[direction] === null ? undefined : list(context, direction).join(mark);
    },
  }));
}

const responseHeaders = headerFamily('response', ['res.hdr', 'shdr']);
/** `hdr` alone follows the phase; `hdr_cnt` and the like are always about the request. */
const listHeaders = [headerFamily('request', ['req.hdr', 'hdr']), responseHeaders];
const wholeHeaders = [
  headerFamily('request', ['req.fhdr'], true),
  headerFamily('response', ['res.fhdr'], true),
];
const requestCookies = cookieFamily('request', ['req.cook', 'cook']);
const cookies = [requestCookies, cookieFamily('response', ['res.cook', 'scook'])];
const texts = [
  headerFamily('request', ['req.hdr']),
  responseHeaders,
  headerFamily('either', ['hdr']),
  ...wholeHeaders,
  requestCookies,
  cookieFamily('response', ['res.cook', 'scook', 'set-cookie']),
  cookieFamily('either', ['cookie']),
  urlParameters,
  bodyParameters,
];

export const fieldFetches: Fetch[] = [
  ...texts.map((family) => valuesOf(family, '', 'str', (text) => text)),
  ...[...listHeaders, ...cookies, urlParameters].map((family) =>
    valuesOf(family, '_val', 'int', (text) => toInt(text) ?? 0),
  ),
  ...listHeaders.map((family) => valuesOf(family, '_ip', 'ip', toNodeAddress)),
  ...[...listHeaders, ...wholeHeaders, ...cookies].map(countOf),
  ...namesOf(
    'hdr_names',
    'header fields',
    (context, direction) =>
      context[direction]?.headers.fields.filter((_, index) => index % 2 === 0) ?? [],
  ),
  ...namesOf('cook_names', 'cookies', (context, direction) =>
    cookiesOf(context, direction).map(([name]) => name),
  ),
];
