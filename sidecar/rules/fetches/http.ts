// Fetches that read a request or a response.
import { splitValues, trimBlanks, type Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { Phase, RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { parseInteger, toInt, toIp, type Sample, type SampleType } from '../sample.js';

function fieldValues(headers: Headers | undefined, name: string): string[] {
  if (headers === undefined) return [];
  return name === '' ? headers.fields.filter((_, index) => index % 2 === 1) : headers.getAll(name);
}

/** The values in `name=value` pairs that have this name, or any name for ''. */
function valuesNamed(
  pairs: readonly string[],
  name: string,
  decode: (text: string) => string,
): string[] {
  return pairs.flatMap((pair) => {
    const mark = pair.indexOf('=');
    return mark >= 0 && (name === '' || decode(pair.slice(0, mark)) === name)
      ? [decode(pair.slice(mark + 1))]
      : [];
  });
}

type List = (context: RuleContext) => string[];
type Source = (args: readonly string[], phase: Phase) => List;
type Side = 'req' | 'res' | 'either';

/** Something that may occur several times. `pick` gives the index of the one that stands for all. */
interface Family {
  names: string[];
  args: string;
  what: string;
  source: Source;
  needsResponse: boolean;
  pick(args: readonly string[]): { index: number; only: boolean };
}

function headerFamily(side: Side, names: string[], whole: boolean): Family {
  const message = { req: 'a request', res: 'a response', either: "this phase's" }[side];
  return {
    names,
    args: '[name][,occurrence]',
    what: `${whole ? 'whole line' : 'comma-separated value'} of ${message} header`,
    needsResponse: side === 'res',
    source([given = ''], phase) {
      const name = given.toLowerCase();
      const key =
        side === 'req' || (side === 'either' && phase === 'request') ? 'request' : 'response';
      return (context) => {
        const lines = fieldValues(context[key]?.headers, name);
        return whole || !lines.some((line) => line.includes(','))
          ? lines
          : lines.flatMap(splitValues).map(trimBlanks);
      };
    },
    pick([, occurrence]) {
      const number = Number(parseInteger(occurrence ?? '0'));
      return { index: number > 0 ? number - 1 : number || -1, only: number !== 0 };
    },
  };
}

function cookieFamily(side: Side, names: string[]): Family {
  const pairs: List =
    side === 'req'
      ? ({ request }) => fieldValues(request?.headers, 'cookie').flatMap((line) => line.split(';'))
      : ({ response }) =>
          fieldValues(response?.headers, 'set-cookie').flatMap((line) => line.split(';'));
  return {
    names,
    args: '[name]',
    what: `value of a cookie that is ${side === 'req' ? 'sent' : 'set'}`,
    needsResponse: side === 'res',
    source:
      ([name = '']) =>
      (context) =>
        valuesNamed(pairs(context), name, trimBlanks),
    pick: ([name = '']) => ({ index: name === '' ? 0 : -1, only: false }),
  };
}

const parameters: Family = {
  names: ['urlp', 'url_param'],
  args: '[name]',
  what: 'value of a query parameter, not decoded',
  needsResponse: false,
  source:
    ([name = '']) =>
    ({ request }) =>
      valuesNamed(request?.query?.split(/[&;]/) ?? [], name, (text) => text),
  pick: () => ({ index: 0, only: false }),
};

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
    compile(given, { phase }) {
      const list = family.source(given, phase);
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
    compile(args, { phase }) {
      const list = source(args, phase);
      return (context) => list(context).length;
    },
  };
}

function ofRequest(
  name: string,
  summary: string,
  read: (request: RequestHead) => string | undefined,
): Fetch {
  return {
    names: [name],
    args: '',
    type: 'str',
    summary,
    compile:
      () =>
      ({ request }) =>
        request === null ? undefined : read(request),
  };
}

const pathAndQuery = (request: RequestHead): string => request.target.slice(request.pathStart);
const listHeaders = [
  headerFamily('req', ['req.hdr'], false),
  headerFamily('res', ['res.hdr', 'shdr'], false),
  headerFamily('either', ['hdr'], false),
];
const wholeHeaders = [
  headerFamily('req', ['req.fhdr'], true),
  headerFamily('res', ['res.fhdr'], true),
];
const cookies = [
  cookieFamily('req', ['req.cook', 'cook']),
  cookieFamily('res', ['res.cook', 'scook']),
];

export const httpFetches: Fetch[] = [
  ofRequest('method', 'The method.', ({ method }) => method),
  ofRequest('url', 'The request target, as sent.', ({ target }) => target),
  ofRequest('path', 'The path, without the query.', ({ path }) => path || undefined),
  ofRequest('pathq', 'The path with the query.', (request) => pathAndQuery(request) || undefined),
  ofRequest('query', 'What follows the question mark.', ({ query }) => query),
  ofRequest('base', 'Host and the path.', ({ authority, path }) => authority + path),
  ofRequest(
    'baseq',
    'Host, the path and the query.',
    (request) => request.authority + pathAndQuery(request),
  ),
  ofRequest('req.ver', 'The request\'s version, as in "1.1".', ({ version }) => version),
  {
    names: ['req.proto_http'],
    args: '',
    type: 'bool',
    summary: 'There is an HTTP request.',
    compile:
      () =>
      ({ request }) =>
        request !== null,
  },
  {
    names: ['status'],
    args: '',
    type: 'int',
    needsResponse: true,
    summary: "The response's status.",
    compile:
      () =>
      ({ response }) =>
        response?.status,
  },
  {
    names: ['res.ver'],
    args: '',
    type: 'str',
    needsResponse: true,
    summary: "The response's version.",
    compile:
      () =>
      ({ response }) =>
        response?.version,
  },
  ...[...listHeaders, ...wholeHeaders, ...cookies, parameters].map((family) =>
    valuesOf(family, '', 'str', (text) => text),
  ),
  ...[...listHeaders, ...cookies, parameters].map((family) =>
    valuesOf(family, '_val', 'int', toInt),
  ),
  ...listHeaders.map((family) => valuesOf(family, '_ip', 'ip', toIp)),
  ...[...listHeaders, ...wholeHeaders, ...cookies].map(countOf),
];
