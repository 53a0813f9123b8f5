// Writes HTTP/1 heads. The fields that frame a message or govern a connection are always our own.
import { isHopByHop, wantsTrailers, type Headers } from '../headers.js';
import {
  reasonFor,
  UNKNOWN_LENGTH,
  type HttpVersion,
  type RequestHead,
  type ResponseHead,
} from '../message.js';
import { COMMON_NAMES } from './field-names.js';

/** As `length`: pass Content-Length as it is, since it describes a body that is not sent. */
const ANNOUNCED = -2;
const CHUNKED = '\r\ntransfer-encoding: chunked';
const CONTENT_LENGTH = '\r\ncontent-length: ';
const END = '\r\n\r\n';

const OWN_FIELDS = ['content-length', 'te'];
const LINE_STARTS = new Map(
  COMMON_NAMES.filter((name) => !isHopByHop(name) && !OWN_FIELDS.includes(name)).map((name) => [
    name,
    ['\r\n', name, ': '].join(''),
  ]),
);

/** HAProxy passes these on, though they are meant for one hop. They frame nothing. */
const RELAYED = ['keep-alive', 'proxy-connection'];
/** A response may offer an upgrade without making one. */
const RELAYED_BACK = [...RELAYED, 'upgrade'];
const NONE: string[] = [];

function isRelayed(name: string, value: string, relayed: string[]): boolean {
  return relayed.includes(name) && !(name === 'upgrade' && /\bh2c?\b/i.test(value));
}

/** Each line ending goes with the next field's name, as the cost of a head is that of its pieces. */
function withFields(start: string, headers: Headers, length: number, relayed = NONE): string {
  const fields = headers.fields;
  let text = start;
  let lengthDue = length > 0;
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    const lineStart = LINE_STARTS.get(name);
    if (lineStart !== undefined) {
      text = text + lineStart + fields[i + 1];
    } else if (name === 'content-length' && length !== ANNOUNCED) {
      if (length >= 0) text = text + CONTENT_LENGTH + length;
      length = UNKNOWN_LENGTH;
      lengthDue = false;
    } else if (name === 'te') {
      if (wantsTrailers(fields[i + 1])) text += '\r\nte: trailers';
    } else if (!isHopByHop(name) || isRelayed(name, fields[i + 1], relayed)) {
      text = text + '\r\n' + name + ': ' + fields[i + 1];
    }
  }
  return lengthDue ? text + CONTENT_LENGTH + length : text;
}

function ending(version: HttpVersion, keepAlive: boolean): string {
  if (!keepAlive) return '\r\nconnection: close\r\n\r\n';
  return version === '1.0' ? '\r\nconnection: keep-alive\r\n\r\n' : END;
}

function upgradeEnding(protocols: string): string {
  return `\r\nupgrade: ${protocols}\r\nconnection: upgrade${END}`;
}

export function serializeRequest(head: RequestHead, keepAlive: boolean, asHaproxy = false): string {
  const chunked = head.bodyLength === UNKNOWN_LENGTH;
  // Only HTTP/1.0 can do without a host. Where that will not do, the host is an empty one.
  const hostless = head.hostless && !head.headers.has('host');
  const isOld = head.version === '1.0' && !head.leavesAsHttp11;
  const legacy = isOld || (hostless && head.upgrade === '');
  const version = legacy && !chunked ? '1.0' : '1.1';
  const method = head.method === 'GET' ? 'GET ' : head.method + ' ';
  let line = method + head.target + (version === '1.1' ? ' HTTP/1.1' : ' HTTP/1.0');
  if (head.foreignProtocol !== undefined && !chunked)
    line = `${method}${head.target} ${head.foreignProtocol}`;
  if (hostless && version === '1.1') line += '\r\nhost: ';
  const relayed = asHaproxy ? RELAYED : NONE;
  const text = withFields(line, head.headers, head.bodyLength, relayed) + (chunked ? CHUNKED : '');
  return text + (head.upgrade === '' ? ending(version, keepAlive) : upgradeEnding(head.upgrade));
}

function statusLine({ status, reason }: ResponseHead, version: HttpVersion): string {
  if (status === 200 && version === '1.1' && reason === 'OK') return 'HTTP/1.1 200 OK';
  return `HTTP/${version} ${status} ${reason}`;
}

/** A 1xx head, or the one that opens a tunnel. */
export function serializeInterim(head: ResponseHead, version: HttpVersion): string {
  const text = withFields(statusLine(head, version), head.headers, UNKNOWN_LENGTH);
  return (
    text + (head.status === 101 ? upgradeEnding(head.headers.getAll('upgrade').join(', ')) : END)
  );
}

export type BodyFraming = 'none' | 'length' | 'chunked' | 'close';

export function serializeResponse(
  head: ResponseHead,
  version: HttpVersion,
  framing: BodyFraming,
  keepAlive: boolean,
): string {
  let text = statusLine(head, version);
  if (framing === 'none') {
    text = withFields(text, head.headers, head.status === 204 ? UNKNOWN_LENGTH : ANNOUNCED);
  } else {
    text = withFields(text, head.headers, head.bodyLength);
    if (framing === 'chunked') text += CHUNKED;
    else if (head.codings !== '') text += `\r\ntransfer-encoding: ${head.codings}`;
    else if (head.bodyLength === 0 && !head.headers.has('content-length')) {
      text += `${CONTENT_LENGTH}0`;
    }
  }
  return text + ending(version, keepAlive);
}

/** The server's version is passed on, and so is what it says of a body that is not sent. */
export function serializeResponseAsHaproxy(
  head: ResponseHead,
  clientVersion: HttpVersion,
  framing: BodyFraming,
  keepAlive: boolean,
): string {
  const { status, headers, foreignProtocol } = head;
  const version = head.version === '1.0' && framing !== 'chunked' ? '1.0' : '1.1';
  if (head.reason === '') head.reason = reasonFor(status);
  let text = statusLine(head, version);
  if (foreignProtocol !== undefined) text = `${foreignProtocol} ${status} ${head.reason}`;
  if (framing === 'none') {
    text = withFields(text, headers, status === 204 ? UNKNOWN_LENGTH : ANNOUNCED, RELAYED_BACK);
    if (status !== 204 && headers.has('transfer-encoding')) text += CHUNKED;
  } else {
    const length = framing === 'length' ? head.bodyLength : UNKNOWN_LENGTH;
    text = withFields(text, headers, length, RELAYED_BACK);
    if (framing === 'chunked') text += CHUNKED;
    else if (length === 0 && !headers.has('content-length')) text += `${CONTENT_LENGTH}0`;
  }
  if (version === '1.0' && !keepAlive) return text + END;
  return text + ending(version === '1.0' ? version : clientVersion, keepAlive);
}

export function serializeLastChunk(trailers: Headers | null): string {
  return trailers === null ? '0\r\n\r\n' : withFields('0', trailers, UNKNOWN_LENGTH) + END;
}
