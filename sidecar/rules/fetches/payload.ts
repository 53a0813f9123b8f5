// Fetches of a TCP session's raw bytes, and of the protocols that can be told from their start.
import { readLatin1 } from '../../net/latin1.js';
import type { Direction, RuleContext } from '../context.js';
import { directionOf, type Fetch, type Read } from '../keyword.js';
import { lowerAscii, parseBounded, type Sample } from '../sample.js';
import { sniffRequest } from '../sniffing.js';
import { marked, plain } from './define.js';

/** What a parser gives when the bytes end too soon to tell. */
export const MORE = Symbol('more');

export type Parse<T> = (bytes: Buffer, context: RuleContext) => T | typeof MORE | undefined;

/** An HTTP stream has messages, and no raw bytes. */
export function inPayload<T>(
  direction: Direction,
  parse: Parse<T>,
): (context: RuleContext) => T | undefined {
  return (context) => {
    if (context.mode === 'http') return undefined;
    const result = parse(context.payload(direction).bytes, context);
    if (result !== MORE) return result;
    context.wantsMore = true;
    return undefined;
  };
}

const MAX_OFFSET = 2 ** 31 - 1;
const parseOffset = (text: string): number => parseBounded(text, 0, MAX_OFFSET);

function block(bytes: Buffer, start: number, length: number): Buffer | typeof MORE {
  return start + length > bytes.length ? MORE : bytes.subarray(start, start + length);
}

function fixedBlock([offset, size]: readonly string[]): Parse<Sample> {
  const start = parseOffset(offset);
  const length = parseOffset(size);
  if (length > 0) return (bytes) => block(bytes, start, length);
  return (bytes, context) => {
    context.wantsMore = true;
    return block(bytes, start, Math.max(0, bytes.length - start));
  };
}

function sizedBlock([offset, size, from = '+0']: readonly string[]): Parse<Sample> {
  const at = parseOffset(offset);
  const width = parseBounded(size, 1, 6);
  const start = (/^[+-]/.test(from) ? at + width : 0) + parseBounded(from, -MAX_OFFSET, MAX_OFFSET);
  if (start < 0) throw new Error(`${from} leads to before the first byte`);
  return (bytes) =>
    bytes.length < at + width ? MORE : block(bytes, start, bytes.readUIntBE(at, width));
}

/** With no direction, that of the phase. */
function blocks(prefix: string, whose: string, direction?: Direction): Fetch[] {
  return [
    {
      names: [`${prefix}payload`],
      args: 'offset,length',
      type: 'bin',
      summary: `A block of ${whose} bytes. A length of 0 takes all that have come.`,
      compile: (args, { phase }) => inPayload(direction ?? directionOf(phase), fixedBlock(args)),
    },
    {
      names: [`${prefix}payload_lv`],
      args: 'offset,width[,start]',
      type: 'bin',
      summary: `The block of ${whose} bytes whose length is the big-endian number at the offset. A signed start counts from the end of that number.`,
      compile: (args, { phase }) => inPayload(direction ?? directionOf(phase), sizedBlock(args)),
    },
  ];
}

function lengthOf(direction: Direction): Read {
  return (context) => {
    context.wantsMore = true;
    const fields = context[direction]?.headers.fields ?? [];
    const head = fields.reduce((sum, text) => sum + text.length, 0);
    return head + context.payload(direction).bytes.length;
  };
}

const HTTP2_PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';

const startsWithHttp = inPayload('request', (bytes) => {
  const start = readLatin1(bytes, 0, Math.min(bytes.length, HTTP2_PREFACE.length));
  if (HTTP2_PREFACE.startsWith(start)) return start === HTTP2_PREFACE || MORE;
  const request = sniffRequest(bytes);
  return request === 'incomplete' ? MORE : request !== 'invalid';
});

/** The cookie follows the 11 bytes of the TPKT and X.224 headers. */
const RDP_COOKIE_START = 11;
const RDP_MARK = 'cookie:';

function rdpCookie(name = ''): (context: RuleContext) => string | undefined {
  const wanted = lowerAscii(name);
  return inPayload('request', (bytes) => {
    const start = RDP_COOKIE_START + RDP_MARK.length;
    if (bytes.length < start) return MORE;
    if (lowerAscii(readLatin1(bytes, RDP_COOKIE_START, start)) !== RDP_MARK) return undefined;
    const end = bytes.indexOf('\r\n', start);
    if (end < 0) return MORE;
    const pair = readLatin1(bytes, start, end).replace(/^ +/, '');
    const mark = pair.indexOf('=');
    if (mark < 0 || (wanted !== '' && lowerAscii(pair.slice(0, mark)) !== wanted)) return undefined;
    return pair.slice(mark + 1);
  });
}

/** A session broker writes "ADDRESS.PORT.0000", each a decimal of its bytes in reverse. */
function rdpServer(cookie: string | undefined, { cluster }: RuleContext): string | undefined {
  const [, address, port] = /^(\d{1,10})\.(\d{1,5})\./.exec(cookie ?? '')?.map(Number) ?? [];
  if (address === undefined || address >= 2 ** 32 || port >= 2 ** 16) return undefined;
  const host = [0, 8, 16, 24].map((shift) => (address >>> shift) & 0xff).join('.');
  const number = ((port & 0xff) << 8) | (port >> 8);
  for (const { name, target } of cluster?.servers.values() ?? [])
    if (target.host === host && target.port === number) return name;
  return undefined;
}

/** A distcc token is four letters and eight hex digits. After all but these, the number is a body's length. */
const DISTCC_TOKEN = 12;
const DISTCC_BODILESS = ['DIST', 'ARGC', 'NFIL', 'DONE', 'STAT'];

function distcc(
  name: string,
  type: 'int' | 'bin',
  what: string,
  take: (bytes: Buffer, start: number, value: number) => Sample | typeof MORE,
): Fetch {
  return {
    names: [name],
    args: 'token[,occurrence]',
    type,
    summary: `The ${what} of a token in a distcc request.`,
    compile([wanted, occurrence = '1']) {
      if (wanted.length !== 4) throw new Error('a distcc token has four letters');
      const number = parseOffset(occurrence) || 1;
      return inPayload('request', (bytes) => {
        let seen = 0;
        for (let at = 0; at + DISTCC_TOKEN <= bytes.length;) {
          const token = readLatin1(bytes, at, at + 4);
          const digits = readLatin1(bytes, at + 4, at + DISTCC_TOKEN);
          if (!/^[\da-f]+$/i.test(digits) || (at === 0 && token !== 'DIST')) return undefined;
          const value = parseInt(digits, 16);
          at += DISTCC_TOKEN;
          if (token === wanted && ++seen === number) return take(bytes, at, value);
          if (!DISTCC_BODILESS.includes(token)) at += value;
        }
        return MORE;
      });
    },
  };
}

export const payloadFetches: Fetch[] = [
  plain('req.len req_len', 'int', "How many of the client's bytes are held.", lengthOf('request')),
  plain(
    'req.proto_http req_proto_http',
    'bool',
    "There is an HTTP request, or a TCP session's bytes start with the head of one or with HTTP/2's preface.",
    (context) => context.request !== null || startsWithHttp(context),
  ),
  ...blocks('req.', "the client's", 'request'),
  ...marked({ needsResponse: true }, [
    plain('res.len', 'int', "How many of the server's bytes are held.", lengthOf('response')),
    ...blocks('res.', "the server's", 'response'),
  ]),
  ...blocks('', "this phase's"),
  {
    names: ['req.rdp_cookie', 'rdp_cookie'],
    args: '[name]',
    type: 'str',
    summary: 'The cookie of an RDP connection request.',
    compile: ([name]) => rdpCookie(name),
  },
  {
    names: ['req.rdp_server'],
    args: '[name]',
    type: 'str',
    summary: "The cluster's server whose address is in that RDP cookie, by default `msts`.",
    compile([name = 'msts']) {
      const read = rdpCookie(name);
      return (context) => rdpServer(read(context), context);
    },
  },
  {
    names: ['req.rdp_cookie_cnt', 'rdp_cookie_cnt'],
    args: '[name]',
    type: 'int',
    summary: '1 if there is such a cookie, and otherwise 0.',
    compile([name]) {
      const read = rdpCookie(name);
      return (context) => {
        if (read(context) !== undefined) return 1;
        return context.wantsMore && context.mayWait ? undefined : 0;
      };
    },
  },
  distcc('distcc_param', 'int', 'number', (_bytes, _start, value) => value),
  distcc('distcc_body', 'bin', 'body', block),
];
