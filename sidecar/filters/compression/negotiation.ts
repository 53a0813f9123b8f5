// Which messages may be compressed, with what, and how their heads change.
import { splitValues, type Headers } from '../../http/headers.js';
import { UNKNOWN_LENGTH, type RequestHead, type ResponseHead } from '../../http/message.js';
import type { Stream } from '../../stream/stream.js';
import { TOKENS, type Algorithm } from './algorithms.js';

/** Decides which messages one filter compresses. */
export interface Chooser {
  /** Even the identity coding makes a variant. */
  readonly variesAlways?: boolean;
  forRequest(request: RequestHead): boolean;
  /** Reads what the client accepts. The result gives the algorithm for the response, or null. */
  offer(stream: Stream): (response: ResponseHead) => Algorithm | null;
  /** Tells caches and clients that this is one of several forms of the resource. */
  markVariant(response: ResponseHead): void;
}

export interface Selection {
  /** Prefixes in lower case. Null is the default choice. */
  readonly types: readonly string[] | null;
  readonly minBytes: number;
}

/** gRPC compresses each message itself, and its peers know no content coding. */
const NEVER = /^(multipart|application\/grpc)/;
/** Compressed already; or so long-lived that an encoder would mostly sit on its memory. */
const NOT_BY_DEFAULT =
  /^(image\/(?!svg|bmp)|audio\/|video\/|font\/woff|text\/event-stream|application\/(x-)?(g?zip|zstd|bzip2|xz|7z|rar))/;
/** With any of these the bytes are coded already, or are vouched for as they are. */
const BINDING_FIELDS = [
  'content-encoding',
  'content-range',
  'content-md5',
  'content-digest',
  'repr-digest',
  'digest',
];
const ETAG = /^(W\/)?"[^"]*"$/;
const WEIGHT = /^q=(0(\.\d*)?|1(\.0*)?)$/;

export function itemsOf(headers: Headers, name: string): string[] {
  return headers
    .getAll(name)
    .flatMap(splitValues)
    .map((item) => item.trim().toLowerCase());
}

/** Browsers of that age ask for codings that they mishandle. */
export function isBrokenAgent(agent = ''): boolean {
  return agent.startsWith('Mozilla/4') && !/MSIE ([7-9]|\d\d|6.*SV1)/.test(agent);
}

export function negotiate(
  { headers, version }: RequestHead,
  offered: readonly Algorithm[],
): Algorithm | null {
  if (version === '1.0' || isBrokenAgent(headers.get('user-agent'))) return null;
  const weights = new Map<string, number>();
  for (const item of itemsOf(headers, 'accept-encoding')) {
    const [token, weight = 'q=1'] = item.split(';').map((part) => part.trim());
    weights.set(token, WEIGHT.test(weight) ? Number(weight.slice(2)) : 0);
  }
  let best: Algorithm | null = null;
  let most = 0;
  for (const algorithm of offered) {
    const weight = weights.get(TOKENS[algorithm]) ?? weights.get('*') ?? 0;
    if (weight > most) [best, most] = [algorithm, weight];
  }
  if (best !== null && most >= (weights.get('identity') ?? 0)) return best;
  return offered.includes('identity') ? 'identity' : null;
}

export function isCompressible(
  { headers, bodyLength, version }: RequestHead | ResponseHead,
  { types, minBytes }: Selection,
): boolean {
  if (version === '1.0') return false;
  if (bodyLength !== UNKNOWN_LENGTH && bodyLength < Math.max(minBytes, 1)) return false;
  const type = headers.get('content-type')?.toLowerCase() ?? '';
  const chosen = types?.some((prefix) => type.startsWith(prefix)) ?? !NOT_BY_DEFAULT.test(type);
  if (!chosen || NEVER.test(type) || BINDING_FIELDS.some((name) => headers.has(name))) return false;
  return !itemsOf(headers, 'cache-control').includes('no-transform');
}

export function isCompressibleResponse(head: ResponseHead, selection: Selection): boolean {
  if (head.status < 200 || head.status > 203 || head.tunnel || head.codings !== '') return false;
  const tags = head.headers.getAll('etag');
  // A tag that cannot be weakened would stand for two different bodies.
  if (tags.length > 1 || !tags.every((tag) => ETAG.test(tag))) return false;
  return isCompressible(head, selection);
}

export function markEncoded(head: RequestHead | ResponseHead, algorithm: Algorithm): void {
  head.bodyLength = UNKNOWN_LENGTH;
  head.headers.remove('content-length');
  if (algorithm !== 'identity') head.headers.set('content-encoding', TOKENS[algorithm]);
}

export function addVary(headers: Headers): void {
  const varies = itemsOf(headers, 'vary');
  if (!varies.includes('accept-encoding') && !varies.includes('*'))
    headers.set('vary', [...headers.getAll('vary'), 'Accept-Encoding'].join(', '));
}

export function weakenTag(headers: Headers): void {
  const tag = headers.get('etag');
  if (tag?.startsWith('"')) headers.set('etag', `W/${tag}`);
}

export function markVariant({ headers }: ResponseHead): void {
  weakenTag(headers);
  // The server's ranges are of other bytes.
  headers.remove('accept-ranges');
  addVary(headers);
}
