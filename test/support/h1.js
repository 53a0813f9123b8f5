// Reads HTTP/1 messages with our codec, and no connection.
import { BodyReader } from '#sidecar/http/h1/body-reader.js';
import { Framing } from '#sidecar/http/h1/framing.js';
import { HeadReader } from '#sidecar/http/h1/head-reader.js';
import { BufferPool } from '#sidecar/net/byte-queue.js';

/** `kind` is "request" or "response". `emit` gets each "head", "data", and "end" with its trailers. */
export function openH1(kind, limits, emit) {
  const heads = new HeadReader(new BufferPool());
  const [body, framing] = [new BodyReader(heads), new Framing()];
  const parse = (parser, ...input) => parser[kind](...input);
  function feed(read) {
    const buffer = Buffer.concat([Buffer.from('<<'), read, Buffer.from('>>')]);
    for (let at = 2, end = buffer.length - 2; at < end;) {
      if (body.done) {
        const head = heads.read(parse, buffer, at, end, limits);
        if (head === null) break;
        at = heads.next;
        if (kind === 'request') framing.readRequest(head);
        else framing.readResponse(head, 'GET');
        body.begin(head.bodyLength, framing.chunked);
        emit('head', head);
      } else {
        at = body.read(buffer, at, end, limits);
        emit('data', buffer.toString('latin1', body.dataStart, at));
      }
      if (body.done) emit('end', body.trailers?.fields);
    }
    buffer.fill(0xaa);
  }
  return { feed, state: [heads, body, framing] };
}
