// FastCGI's records, and the CGI head within them.
import { CgiHeadReader } from '#sidecar/extensions/fastcgi/head.js';
import { RecordReader } from '#sidecar/extensions/fastcgi/records.js';
import { Failure } from '#sidecar/http/failure.js';
import { streaming } from '../../fuzz/checks.js';
import { join } from '../../fuzz/mutate.js';

const [END, STDOUT, STDERR] = [3, 6, 7];
const HEAD = 'Location: /a\r\nContent-Length: 4\r\ncontent-length: 4\n\nbody';

function record(type, content = '', padding = 0) {
  const { length } = content;
  return join([1, type, 0, 1, length >> 8, length, padding, 0], content, Buffer.alloc(padding));
}

function openOutput(emit) {
  const heads = new CgiHeadReader();
  let head = null;
  function feed(buffer, start = 0, end = buffer.length) {
    if (head === null) {
      head = heads.read(buffer, start, end);
      if (head === null) return;
      emit('head', head);
      start = heads.next;
    }
    emit('data', buffer.toString('latin1', start, end));
  }
  return { feed, state: heads };
}

function openRecords(emit) {
  const output = openOutput(emit);
  const reader = new RecordReader({
    onStdout: output.feed,
    onStderr: (buffer, start, end) => buffer.subarray(start, end).forEach((b) => emit('log', b)),
    onEndRequest: (status) => emit('end', status),
  });
  function feed(buffer) {
    for (let at = 0; at < buffer.length;) at = reader.read(buffer, at, buffer.length);
  }
  return { feed, state: [reader, output.state] };
}

const explain = (error) => error instanceof Failure && error.detail;
// Few edits leave a record's length right, so the input is also read as bare output.
const CHECKS = [openRecords, openOutput].map((open) =>
  streaming({ open, explain, limit: 300 * 1024 }),
);

const fastcgi = {
  seeds: [
    join(
      record(STDOUT, 'Status: 404 Gone Away\r\nA:', 3),
      record(STDERR, 'oops'),
      record(STDOUT, ' b\nConnection: x\r\n\r\nbody', 1),
      record(STDOUT),
      record(END, '\0\0\0\0\x03\0\0\0', 2),
    ),
    record(STDOUT, HEAD),
    HEAD,
  ],
  words: ['Status: 200\n', 'a:b\n', '\r\n', record(STDOUT, 'a')],
  runs: 700,
  reaches: [/data end/, /Status/, /another request/],
  check: (input, random) => CHECKS.flatMap((check) => check(input, random)),
};

export const TARGETS = { fastcgi };
export const PARSERS = { FastCGI: /extensions\/fastcgi\/(records|head)/ };
export const CONFIGURATIONS = [
  `fcgi-app a
  docroot www
  path-info ^(a)(.*)$
  set-param a %[src] if TRUE
`,
];
