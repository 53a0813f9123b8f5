import test from 'ava';
import { openH1 } from '#support/h1.js';

const LIMITS = { maxHeadBytes: 4096, maxHeaders: 16 };

/** The messages in a sequence of reads, and then the failure if there is one. */
function decode(kind, reads) {
  const messages = [];
  const { feed } = openH1(kind, LIMITS, (event, value) => {
    if (event === 'head') {
      const line = value.status ?? `${value.method} ${value.target}`;
      messages.push({ line, fields: value.headers.fields, body: '' });
    } else if (event === 'data') {
      messages.at(-1).body += value;
    } else if (value !== undefined) {
      messages.at(-1).trailers = value;
    }
  });
  try {
    for (const read of reads) feed(Buffer.from(read, 'latin1'));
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
