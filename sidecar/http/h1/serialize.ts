// Writes HTTP/1 heads. The fields that frame a message or govern a connection are always our own.
import { isHopByHop, wantsTrailers, type Headers } from '../headers.js';
import {
  UNKNOWN_LENGTH,
  type HttpVersion,
  type RequestHead,
  type ResponseHead,
} from '../message.js';

/** As `length`: pass Content-Length as it is, since it describes a body that is not sent. */
const ANNOUNCED = -2;
const CHUNKED = 'transfer-encoding: chunked\r\n';

function writeFields(headers: Headers, length: number): string {
  const fields = headers.fields;
  let text = '';
  let lengthDue = length > 0;
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    if (name === 'content-length' && length !== ANNOUNCED) {
      if (length >= 0) text += `content-length: ${length}\r\n`;
      length = UNKNOWN_LENGTH;
      lengthDue = false;
    } else if (name === 'te') {
      if (wantsTrailers(fields[i + 1])) text += 'te: trailers\r\n';
    } else if (!isHopByHop(name)) {
      text += name + ': ' + fields[i + 1] + '\r\n';
    }
  }
  return lengthDue ? `${text}content-length: ${length}\r\n` : text;
}

function connectionField(version: HttpVersion, keepAlive: boolean): string {
  if (!keepAlive) return 'connection: close\r\n\r\n';
  return version === '1.0' ? 'connection: keep-alive\r\n\r\n' : '\r\n';
}

export function serializeRequest(head: RequestHead, keepAlive: boolean): string {
  const chunked = head.bodyLength === UNKNOWN_LENGTH;
  const version = head.version === '1.0' && !chunked ? '1.0' : '1.1';
  const text =
    `${head.method} ${head.target}${version === '1.1' ? ' HTTP/1.1\r\n' : ' HTTP/1.0\r\n'}` +
    writeFields(head.headers, head.bodyLength) +
    (chunked ? CHUNKED : '');
  if (head.upgrade !== '') return `${text}upgrade: ${head.upgrade}\r\nconnection: upgrade\r\n\r\n`;
  return text + connectionField(version, keepAlive);
}

function statusLine(head: ResponseHead, version: HttpVersion): string {
  return `${version === '1.1' ? 'HTTP/1.1 ' : 'HTTP/1.0 '}${head.status} ${head.reason}\r\n`;
}

/** A 1xx head, or the one that opens a tunnel. */
export function serializeInterim(head: ResponseHead, version: HttpVersion): string {
  const text = statusLine(head, version) + writeFields(head.headers, UNKNOWN_LENGTH);
  if (head.status !== 101) return `${text}\r\n`;
  const protocols = head.headers.getAll('upgrade').join(', ');
  return `${text}upgrade: ${protocols}\r\nconnection: upgrade\r\n\r\n`;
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
    text += writeFields(head.headers, head.status === 204 ? UNKNOWN_LENGTH : ANNOUNCED);
  } else {
    text += writeFields(head.headers, head.bodyLength);
    if (framing === 'chunked') text += CHUNKED;
    else if (head.codings !== '') text += `transfer-encoding: ${head.codings}\r\n`;
    else if (head.bodyLength === 0 && !head.headers.has('content-length')) {
      text += 'content-length: 0\r\n';
    }
  }
  return text + connectionField(version, keepAlive);
}

export function serializeLastChunk(trailers: Headers | null): string {
  return trailers === null ? '0\r\n\r\n' : `0\r\n${writeFields(trailers, UNKNOWN_LENGTH)}\r\n`;
}
