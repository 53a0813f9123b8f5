// Generated messages, and Node's own clients and servers to exchange them in each protocol.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import fc from 'fast-check';
import { authority, SITE } from './h3.js';
import { listen } from './origin.js';
import { asOptions } from './pki.js';

const KIB = 1024;
const NODE_LIMITS = {
  maxHeaderSize: 256 * KIB,
  maxSendHeaderBlockLength: 256 * KIB,
  maxSessionMemory: 1000,
  settings: { maxHeaderListSize: 256 * KIB },
};

/** Sizes within `spread` of these numbers of KiB, at which a buffer, frame or window is full. */
function around(edges, spread) {
  const offset = fc.oneof(fc.integer({ min: -1, max: 1 }), fc.integer({ min: -spread, max: 16 }));
  return fc.tuple(fc.constantFrom(...edges), offset).map(([edge, by]) => edge * KIB + by);
}

const text = (characters, limits) => fc.string({ unit: fc.constantFrom(...characters), ...limits });
const name = text("az09!#$%&'*+-.^_`|~", { maxLength: 4 }).map((rest) => `x-f${rest}`);
const value = text('aZ0 \t,;:="\\(){}\x80\xa0\xff', { maxLength: 12 }).map((padded) =>
  padded.replace(/^[ \t]+|[ \t]+$/g, ''),
);
const fields = fc.record({
  odd: fc.dictionary(name, fc.array(value, { minLength: 1, maxLength: 3 }), { maxKeys: 5 }),
  padding: fc.oneof(fc.constant(0), around([1, 2, 4, 8, 16, 32, 48], 300)),
});
const content = {
  fields,
  size: fc.oneof(fc.nat(2), fc.nat(200), around([1, 2, 16, 32, 64, 128, 256, 512, 1024], 16)),
  pieces: fc.integer({ min: 1, max: 5 }),
  // HTTP/1 has trailers only after chunks.
  framing: fc.constantFrom('none', 'length', 'open', 'trailers'),
  trailers: fields,
};
const path = fc
  .tuple(text("a/.;=%2F~!$&'()*+,:@?[]|", { maxLength: 12 }), fc.constantFrom(0, 0, 2040, 8190))
  .map(([start, padding]) => `/${start}${'p'.repeat(padding)}`);

export const exchanges = fc.record({
  request: fc.record({
    ...content,
    method: fc.constantFrom('GET', 'HEAD', 'POST', 'PUT', 'DELETE', 'OPTIONS', 'PATCH', 'M-SEARCH'),
    path,
    host: fc.constantFrom('a', 'A.test:80', 'a.test.', '[::1]:8080', 'a_b'),
    expects: fc.boolean(),
  }),
  response: fc.record({
    ...content,
    status: fc.constantFrom(200, 201, 204, 206, 299, 301, 304, 404, 418, 500, 503, 599),
    hints: fc.nat(2),
  }),
});

const PAYLOAD = createHash('shake256', { outputLength: 1100 * KIB }).digest();

function toHeaders({ odd, padding }) {
  return { ...odd, 'x-fill': '~'.repeat(padding) };
}

function headersOf({ fields: given, framing, size }) {
  const headers = toHeaders(given);
  if (framing === 'length') headers['content-length'] = size;
  return headers;
}

/** The generated fields' values, in order, by name. */
function seenFields(raw = []) {
  const seen = {};
  for (let at = 0; at < raw.length; at += 2) {
    if (raw[at].startsWith('x-f')) (seen[raw[at]] ??= []).push(raw[at + 1]);
  }
  return seen;
}

async function seenContent(stream, rawHeaders) {
  const hash = createHash('md5');
  let size = 0;
  let rawTrailers;
  stream.on('trailers', (_, __, raw) => (rawTrailers = raw));
  stream.on('data', (piece) => {
    size += piece.length;
    hash.update(piece);
  });
  await once(stream, 'end');
  const trailers = seenFields(rawTrailers ?? stream.rawTrailers);
  return { fields: seenFields(rawHeaders), size, digest: hash.digest('hex'), trailers };
}

function writeContent(stream, { framing, size, pieces, trailers }) {
  const step = Math.ceil(size / pieces);
  for (let at = 0; framing !== 'none' && at < size; at += step)
    stream.write(PAYLOAD.subarray(at, Math.min(at + step, size)));
  if (framing === 'trailers') {
    stream.addTrailers?.(toHeaders(trailers));
    stream.on('wantTrailers', () => stream.sendTrailers(toHeaders(trailers)));
  }
  stream.end();
}

const isChunked = ({ framing }) => framing === 'open' || framing === 'trailers';
const hint = (index) => `</${index}>; rel=preload`;

/** Takes from an exchange what HTTP does not allow. */
export function madeLegal({ request, response }) {
  const head = request.method === 'HEAD';
  const bodiless = head || response.status === 204 || response.status === 304;
  const framing = head ? 'none' : request.framing;
  return {
    request: { ...request, framing, expects: request.expects && framing !== 'none' },
    response: { ...response, framing: bodiless ? 'none' : response.framing },
  };
}

/** It answers with `script.response`, and notes each request in `script.seen` by its `x-id`. */
export function startApplication(t, { h2, tls }, script) {
  const options = { ...NODE_LIMITS, ...(tls ? asOptions(SITE) : {}), keepAliveTimeout: 0 };
  async function onRequest(request, response) {
    const { method, url: path, headers, rawHeaders } = request;
    const answer = script.response;
    const seen = await seenContent(request, rawHeaders);
    script.seen.set(headers['x-id'], { method, path, host: headers.host, ...seen });
    for (let at = 0; at < answer.hints; at++) response.writeEarlyHints({ link: hint(at) });
    response.writeHead(answer.status, headersOf(answer));
    writeContent(response, answer);
  }
  async function onStream(stream, headers, _, rawHeaders) {
    const { ':method': method, ':path': path, ':authority': host } = headers;
    const answer = script.response;
    if (headers.expect) stream.additionalHeaders({ ':status': 100 });
    const seen = await seenContent(stream, rawHeaders);
    script.seen.set(headers['x-id'], { method, path, host, ...seen });
    for (let at = 0; at < answer.hints; at++)
      stream.additionalHeaders({ ':status': 103, link: hint(at) });
    const endStream = answer.framing === 'none';
    const waitForTrailers = answer.framing === 'trailers';
    stream.respond(
      { ':status': answer.status, ...headersOf(answer) },
      { endStream, waitForTrailers },
    );
    if (!endStream) writeContent(stream, answer);
  }
  if (!h2) return listen(t, (tls ? https : http).createServer(options, onRequest));
  const server = tls ? http2.createSecureServer(options) : http2.createServer(options);
  return listen(t, server.on('stream', onStream));
}

function requestHeaders(request, id) {
  const headers = { ...headersOf(request), 'x-id': id };
  if (request.expects) headers.expect = '100-continue';
  return headers;
}

async function finishExchange(stream, request, responded) {
  const hints = [];
  stream.on(
    'information',
    ({ statusCode, headers }) => statusCode === 103 && hints.push(headers.link),
  );
  stream.on('headers', (headers) => headers[':status'] === 103 && hints.push(headers.link));
  if (request.expects) stream.once('continue', () => writeContent(stream, request));
  else writeContent(stream, request);
  return { ...(await responded), hints };
}

/** Returns a function that sends a request on a lasting connection, and gives what it sees of the response. */
export function openClient(t, { h2, tls }, port) {
  const trust = { ca: authority.pem, servername: 'site.test' };
  if (!h2) {
    const module = tls ? https : http;
    const agent = new module.Agent({ keepAlive: true, ...trust });
    t.teardown(() => agent.destroy());
    return (request, id) => {
      const { method, path, host } = request;
      const headers = { host, ...requestHeaders(request, id) };
      if (isChunked(request)) headers['transfer-encoding'] = 'chunked';
      const options = { host: '127.0.0.1', port, agent, method, path, headers, ...trust };
      const stream = module.request({ ...NODE_LIMITS, ...options });
      // Node would write a head that has Expect as UTF-8.
      stream.on('socket', (socket) => socket.setDefaultEncoding('latin1'));
      const responded = once(stream, 'response').then(async ([response]) => ({
        status: response.statusCode,
        ...(await seenContent(response, response.rawHeaders)),
      }));
      return finishExchange(stream, request, responded);
    };
  }
  const url = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`;
  const session = http2.connect(url, { ...NODE_LIMITS, ...trust }).on('error', () => {});
  t.teardown(() => session.destroy());
  return (request, id) => {
    const { method, path, host, framing } = request;
    const headers = requestHeaders(request, id);
    const stream = session.request(
      { ':method': method, ':path': path, ':authority': host, ...headers },
      { endStream: framing === 'none', waitForTrailers: framing === 'trailers' },
    );
    const both = Promise.all([once(stream, 'response'), seenContent(stream)]);
    const responded = both.then(([[head, , rawHeaders], seen]) => ({
      status: head[':status'],
      ...seen,
      fields: seenFields(rawHeaders),
    }));
    return finishExchange(stream, request, responded);
  };
}
