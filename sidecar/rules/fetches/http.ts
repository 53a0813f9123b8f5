// Fetches of a request's or a response's first line, and of its head and body as a whole.
import { loadPart } from '../../base/load.js';
import { lookUp } from '../../base/suggest.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../../http/message.js';
import { Ip } from '../../net/ip.js';
import type { Direction, RuleContext } from '../context.js';
import { hashConverters } from '../converters/hashes.js';
import type { Converter, Fetch, Read } from '../keyword.js';
import { toBytes, type Sample, type SampleType } from '../sample.js';
import { marked, plain } from './define.js';

function ofRequest(
  names: string,
  type: SampleType,
  summary: string,
  read: (request: RequestHead, context: RuleContext) => Sample | undefined,
): Fetch {
  return plain(names, type, summary, (context) =>
    context.request === null ? undefined : read(context.request, context),
  );
}

const pathAndQuery = (request: RequestHead): string => request.target.slice(request.pathStart);
const base = ({ authority, path }: RequestHead): string => authority + path;
const baseAndQuery = (request: RequestHead): string => request.authority + pathAndQuery(request);

/** Of an absolute target whose host is an address. */
function urlEndpoint({ uri }: RequestHead): { ip: Ip; port: number } | undefined {
  const parts = /^http(s?):\/\/(?:\[([^\]]*)\]|([\d.]+))(?::(\d{1,5}))?(?:[/?]|$)/i.exec(uri);
  if (parts === null) return undefined;
  const [, secure, v6, v4, digits] = parts;
  const ip = Ip.parse(v6 ?? v4);
  const port = Number(digits ?? (secure === '' ? 80 : 443));
  return ip === undefined || port > 65535 ? undefined : { ip, port };
}

const requestLine: Fetch[] = [
  {
    names: ['method'],
    args: '',
    type: 'str',
    summary: 'The method. In haproxy.cfg it is the one that the client sent.',
    compile: (_, { asHaproxy }) =>
      asHaproxy
        ? (context) => context.originalMethod || context.request?.method
        : ({ request }) => request?.method,
  },
  ofRequest('url', 'str', 'The request target, as sent.', ({ uri }) => uri),
  ofRequest(
    'url_ip',
    'ip',
    'The host of an absolute target, if it is an address.',
    (request) => urlEndpoint(request)?.ip,
  ),
  ofRequest(
    'url_port',
    'int',
    'The port of such a target.',
    (request) => urlEndpoint(request)?.port,
  ),
  ofRequest('path', 'str', 'The path, without the query.', ({ path }) => path || undefined),
  ofRequest(
    'pathq',
    'str',
    'The path with the query.',
    (request) => pathAndQuery(request) || undefined,
  ),
  {
    names: ['query'],
    args: '[option]',
    type: 'str',
    summary: 'What follows the question mark. `with_qm` keeps the mark, if anything follows it.',
    compile([option = '']) {
      const mark = option && lookUp({ with_qm: '?' }, option, 'option');
      return ({ request }) => {
        const query = request?.query;
        return query && mark + query;
      };
    },
  },
  ofRequest('base', 'str', 'Host and the path.', base),
  ofRequest('baseq', 'str', 'Host, the path and the query.', baseAndQuery),
  ofRequest(
    'req.ver req_ver',
    'str',
    'The request\'s version, as in "1.1".',
    ({ version }) => version,
  ),
  ofRequest(
    'capture.req.method',
    'str',
    'The method before any rule changed it.',
    (_, { originalMethod }) => originalMethod,
  ),
  ofRequest(
    'capture.req.uri',
    'str',
    'The path and query before any rule changed them.',
    (_, { originalTarget }) => /^(?:[^/]*:\/\/[^/?]*)?(\/.*)/s.exec(originalTarget)?.[1],
  ),
  ofRequest(
    'capture.req.ver',
    'str',
    'The request\'s version, as in "HTTP/1.1".',
    ({ version }) => `HTTP/${version}`,
  ),
  ofRequest('fc_http_major', 'int', "The major version of the client's HTTP.", ({ version }) =>
    Number(version[0]),
  ),
  ofRequest(
    'http_first_req',
    'bool',
    "It is its connection's first request.",
    (_, { session }) => session.streams === 1,
  ),
];

const sdbm = hashConverters.find(({ names }) => names.includes('sdbm')) as Converter;

function hashOf(name: string, what: string, read: (request: RequestHead) => string): Fetch[] {
  const alone: Fetch = {
    names: [name],
    args: '',
    type: 'int',
    summary: `The same as \`${what},sdbm(1)\`.`,
    compile(_, site) {
      const hash = sdbm.compile(['1'], site);
      return (context) =>
        context.request === null ? undefined : hash(read(context.request), context);
    },
  };
  const withSource: Fetch = {
    names: [`${name}+src`],
    args: '',
    type: 'bin',
    summary: `The four bytes of \`${name}\`, and then the client's address.`,
    compile(_, site) {
      const hash = alone.compile([], site) as Read;
      return (context) => {
        const number = hash(context);
        if (number === undefined || context.source.family === 'unix') return undefined;
        return Buffer.concat([toBytes(number).subarray(4), new Ip(context.source.host).bytes]);
      };
    },
  };
  return [alone, withSource];
}

const statusLine: Fetch[] = [
  plain('status txn.status', 'int', "The response's status.", ({ response }) => response?.status),
  plain(
    'server_status',
    'int',
    'The status that the server gave, whatever the client gets.',
    ({ attempt }) => attempt?.status || undefined,
  ),
  plain('res.ver resp_ver', 'str', "The response's version.", ({ response }) => response?.version),
  plain('capture.res.ver', 'str', 'The response\'s version, as in "HTTP/1.1".', ({ response }) =>
    response === null ? undefined : `HTTP/${response.version}`,
  ),
];

function countedFields(fields: readonly string[]): Buffer {
  const writer = new (loadPart(() => import('../../tables/peers/wire.js')).Writer)();
  for (const text of [...fields, '', '']) writer.counted(text);
  return writer.bytes.subarray(0, writer.length);
}

function wholeMessage(direction: Direction): Fetch[] {
  const fetch = (
    name: string,
    type: SampleType,
    summary: string,
    read: (head: RequestHead | ResponseHead, context: RuleContext) => Sample,
  ): Fetch =>
    plain(`${direction.slice(0, 3)}.${name}`, type, summary, (context) => {
      const head = context[direction];
      return head === null ? undefined : read(head, context);
    });
  const body = (context: RuleContext): Buffer => {
    const { bytes, complete } = context.payload(direction);
    if (!complete) context.wantsMore = true;
    return bytes;
  };
  return [
    fetch(
      'hdrs',
      'str',
      `The ${direction}'s header lines, and the empty line after them.`,
      ({ headers }) => {
        const parts = headers.fields.map((text, index) => text + (index % 2 === 0 ? ': ' : '\r\n'));
        return `${parts.join('')}\r\n`;
      },
    ),
    fetch(
      'hdrs_bin',
      'bin',
      `The ${direction}'s header names and values, each after its length, as SPOE has them.`,
      ({ headers }) => countedFields(headers.fields),
    ),
    fetch('body', 'bin', `As much of the ${direction}'s body as is held.`, (_, context) =>
      body(context),
    ),
    fetch(
      'body_len',
      'int',
      `The length of \`${direction.slice(0, 3)}.body\`.`,
      (_, context) => body(context).length,
    ),
    fetch(
      'body_size',
      'int',
      `The announced length of the ${direction}'s body, or else as much as is held.`,
      ({ bodyLength }, context) =>
        bodyLength === UNKNOWN_LENGTH ? body(context).length : bodyLength,
    ),
  ];
}

export const httpFetches: Fetch[] = [
  ...requestLine,
  ...hashOf('base32', 'base', base),
  ...hashOf('url32', 'baseq', baseAndQuery),
  ...wholeMessage('request'),
  ...marked({ needsResponse: true }, [...statusLine, ...wholeMessage('response')]),
];
