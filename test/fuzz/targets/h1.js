// HTTP/1 heads, chunks and trailers.
import { Failure } from '#sidecar/http/failure.js';
import { openH1 } from '#support/h1.js';
import { streaming } from '../checks.js';

const LIMITS = { maxHeadBytes: 4096, maxHeaders: 16 };
const INNER = 'GET /inner HTTP/1.1\r\nhost: a\r\n\r\n';
const CHUNKS = `2;x="y"\r\nab\r\n0${INNER.length.toString(16)} \r\n${INNER}\r\n0\r\nT: v\r\n\r\n`;

export const REQUESTS = {
  seeds: [
    `POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: Chunked\r\n\r\n${CHUNKS}`,
    `POST /b HTTP/1.1\r\nhost: a\r\ncontent-length: ${INNER.length}\r\n\r\n${INNER}`,
    'PUT /c HTTP/1.1\nhost:a\nContent-Length: 3, 3\nTE: trailers\n\nxyzGET /d HTTP/1.1\r\nhost: a\r\n\r\n',
    'GET http://a:80?q HTTP/1.1\r\nhost: a:80\r\nconnection: x, keep-alive\r\nx: y\r\n\r\n',
    'POST /e HTTP/1.0\r\nconnection: keep-alive\r\ncontent-length: 1\r\n\r\nzOPTIONS * HTTP/1.0\r\n\r\n',
    `GET /f HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: h2c, websocket\r\n\r\n${INNER}`,
    `HEAD /g HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ntransfer-encoding: chunked\r\n\r\n${CHUNKS}`,
    'CONNECT a:443 HTTP/1.1\r\nhost: a\r\n\r\n',
  ],
  words: [
    ...['\r\n', '\r', '\n', ' ', '\t', ',', ';', ':', '0', '+', '-1', '0x', 'fffffffffffffffff'],
    ...['0\r\n\r\n', 'content-length: 0\r', 'content-length: 5\r', 'Content-Length : 2\r'],
    ...['transfer-encoding: chunked\r', 'transfer-encoding: gzip, chunked\r', ', identity'],
    ...['transfer-encoding:\r', 'connection: content-length, transfer-encoding\r', ' folded\r'],
    ...['connection: close\r', 'keep-alive: timeout=1\r', 'proxy-connection: upgrade\r'],
    ...['connection: upgrade\r', 'upgrade: websocket\r', 'trailer: content-length\r', 'host: b\r'],
  ],
  separators: ['\n'],
};

/** A head of over 1 KiB is read again only at an empty line, so its fault may be found later. */
function settle(events, input) {
  return input.length > 1024 ? events.filter(([kind]) => !kind.startsWith('refused')) : events;
}

function checkOf(kind) {
  return streaming({
    open: (emit) => openH1(kind, LIMITS, emit),
    explain: (error) => error instanceof Failure && error.detail,
    limit: 4 * LIMITS.maxHeadBytes,
    settle,
  });
}

export const h1Request = {
  ...REQUESTS,
  runs: 1000,
  reaches: [/data end/, /chunk framing/, /Content-Length/],
  check: checkOf('request'),
};

export const h1Response = {
  ...REQUESTS,
  seeds: [
    'HTTP/1.1 100\r\n\r\nHTTP/1.1 200 OK\r\nEmpty:\r\nContent-Length: 2\r\n\r\nok',
    `HTTP/1.1 200 OK\r\nkeep-alive: timeout=5\r\ntransfer-encoding: gzip, chunked\r\n\r\n${CHUNKS}`,
    'HTTP/1.1 304 Not Modified\r\ncontent-length: 9\r\n\r\nHTTP/1.0 200 \r\n\r\nto the end',
    'HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n',
  ],
  runs: 1000,
  reaches: [/data end/, /status code/],
  check: checkOf('response'),
};
