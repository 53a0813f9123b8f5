import { once } from 'node:events';
import { METHODS } from 'node:http';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import test from 'ava';
import fc from 'fast-check';
import { BodyReader } from '#sidecar/http/h1/body-reader.js';
import { Framing } from '#sidecar/http/h1/framing.js';
import { HeadReader } from '#sidecar/http/h1/head-reader.js';
import { BufferPool } from '#sidecar/net/byte-queue.js';
import { startProxy, testOnEachDriver } from '#support/engine.js';
import { startOrigin } from '#support/origin.js';

const LIMITS = { maxHeadBytes: 4096, maxHeaders: 16 };

/** The messages in a sequence of reads, and then the failure if there is one. */
function decode(kind, reads) {
  const heads = new HeadReader(new BufferPool());
  const [body, framing] = [new BodyReader(heads), new Framing()];
  const parse = (parser, ...input) => parser[kind](...input);
  const messages = [];
  try {
    for (const read of reads) {
      const buffer = Buffer.from(`<<${read}>>`, 'latin1');
      for (let at = 2, end = buffer.length - 2; at < end;) {
        if (body.done) {
          const head = heads.read(parse, buffer, at, end, LIMITS);
          if (head === null) break;
          at = heads.next;
          if (kind === 'request') framing.readRequest(head);
          else framing.readResponse(head, 'GET');
          body.begin(head.bodyLength, framing.chunked);
          messages.push({
            line: head.status ?? `${head.method} ${head.target}`,
            fields: head.headers.fields,
            body: '',
          });
        } else {
          at = body.read(buffer, at, end, LIMITS);
          messages.at(-1).body += buffer.toString('latin1', body.dataStart, at);
          if (body.trailers !== null) messages.at(-1).trailers = body.trailers.fields;
        }
      }
    }
  } catch (failure) {
    messages.push(failure.kind);
  }
  return messages;
}

const atEverySplit = test.macro((t, kind, input, expected) => {
  t.deepEqual(decode(kind, [...input]), expected);
  for (let at = 0; at < input.length; at++) {
    t.deepEqual(decode(kind, [input.slice(0, at), input.slice(at)]), expected, `split at ${at}`);
  }
});

const long = 'v'.repeat(1100);
const host = ['host', 'a'];

test(
  'requests split anywhere give the same result',
  atEverySplit,
  'request',
  'POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: Chunked\r\n\r\n2;x="y"\r\nab\r\n00A \r\n0123456789\r\n0\r\nT: v\r\n\r\n' +
    `PUT /b HTTP/1.1\nhost:a\nContent-Length: 3, 3\nX: ${long}\n\nxyzGET /c HTTP/1.1\r\nhost: a\r\nx: ${long}\r\n\r\n`,
  [
    {
      line: 'POST /a',
      fields: [...host, 'transfer-encoding', 'Chunked'],
      body: 'ab0123456789',
      trailers: ['t', 'v'],
    },
    { line: 'PUT /b', fields: [...host, 'content-length', '3, 3', 'x', long], body: 'xyz' },
    { line: 'GET /c', fields: [...host, 'x', long], body: '' },
  ],
);

test(
  'responses split anywhere give the same result',
  atEverySplit,
  'response',
  'HTTP/1.1 100\r\n\r\nHTTP/1.1 200 OK\r\nEmpty:\r\nContent-Length: 2\r\n\r\nokHTTP/1.1 200 \r\n\r\nto the end',
  [
    { line: 100, fields: [], body: '' },
    { line: 200, fields: ['empty', '', 'content-length', '2'], body: 'ok' },
    { line: 200, fields: [], body: 'to the end' },
  ],
);

test(
  'a NUL is refused at any split',
  atEverySplit,
  'request',
  `GET / HTTP/1.1\r\nx: ${long}\0\r\n\r\n`,
  ['bad_request'],
);

test('a head may fill its limit exactly', (t) => {
  const head = (size) => `${'GET / HTTP/1.0\r\nx: '.padEnd(size - 4, 'y')}\r\n\r\n`;
  t.like(decode('request', [...head(4096)]), [{ line: 'GET /' }]);
  t.deepEqual(decode('request', [...head(4097)]), ['head_too_large']);
});

const chunked = (parts) =>
  `${parts.map((part) => `${part.length.toString(16)}\r\n${part}\r\n`).join('')}0\r\n\r\n`;
const requests = fc
  .tuple(
    fc.boolean(),
    fc.array(fc.constantFrom('a', '0\r\n\r\n', 'GET /x HTTP/1.1\r\nhost: a\r\n\r\n'), {
      maxLength: 3,
    }),
  )
  .map(([inChunks, parts]) =>
    inChunks
      ? `POST /c HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n${chunked(parts)}`
      : `POST /l HTTP/1.1\r\nhost: a\r\ncontent-length: ${parts.join('').length}\r\n\r\n${parts.join('')}`,
  );
const damage = fc.constantFrom(
  '',
  ' ',
  '\t',
  '\r',
  '\n',
  '0',
  ',',
  ';',
  ':',
  '\0',
  'content-length: 1\r\n',
);

testOnEachDriver(
  "Node's parser behind the proxy frames what is forwarded as ours did",
  async (t, io) => {
    let seen = [];
    const origin = await startOrigin(t, async (request, response) => {
      const body = await text(request).catch(() => null);
      if (body !== null) seen.push([`${request.method} ${request.url}`, body]);
      response.end();
    });
    const { port } = await startProxy(t, [origin.address], { io });
    let compared = 0;
    const property = fc.asyncProperty(
      fc.array(requests, { minLength: 1, maxLength: 3 }),
      fc.nat(),
      damage,
      async (list, place, noise) => {
        const at = place % list.join('').length;
        const input = list.join('').slice(0, at) + noise + list.join('').slice(at);
        const client = net.connect(port, '127.0.0.1').end(input, 'latin1').resume();
        seen = [];
        await once(client, 'close').catch(() => {});
        // Node refuses methods that it does not know. Only what precedes our first failure can be compared.
        const ours = decode('request', [input])
          .filter(({ line }) => line === undefined || METHODS.includes(line.split(' ')[0]))
          .map(({ line, body }) => [line, body]);
        const count = Math.min(seen.length, ours.findIndex(([line]) => line === undefined) >>> 0);
        t.deepEqual(seen.slice(0, count), ours.slice(0, count), JSON.stringify(input));
        compared += count;
      },
    );
    await fc.assert(property, { seed: 7, numRuns: 300 });
    t.true(compared > 200);
  },
);
