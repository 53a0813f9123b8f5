// Sends a request exactly as it is written, on a connection of its own, and gives the response as plain data.
//
// A request has any of: method, path, host (null for none), headers (an object, or a list of pairs), body, trailers,
// version ("1.0"), http2, tls (node:tls's options), from (a loopback address), to (a label of a port; "in"),
// preface (bytes ahead of everything), raw (all of an HTTP/1 request), keepCase, patience (in milliseconds), and
// tunnel (bytes to send once CONNECT has succeeded; the body is then all that comes back).
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import tls from 'node:tls';

const PATIENCE = 10_000;
const UUID = /[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}/g;
const HTTP_DATE = /^\w{3}, \d\d \w{3} \d{4} [\d:]{8} GMT$/;

/** These three differ between any two runs. An id that starts with zeros is a case's own, and stays. */
function steady(name, value) {
  if (name === 'date') return value.replace(HTTP_DATE, '(date)');
  if (name === 'x-envoy-upstream-service-time') return value.replace(/^\d+$/, '(time)');
  return value.replace(UUID, (id) => (id.startsWith('00000000') ? id : '(uuid)'));
}

/** By name, the value of a header, or a list if it has several lines. The order of different names is lost. */
export function fieldsOf(raw, keepCase = false) {
  const fields = new Map();
  for (let at = 0; at < raw.length; at += 2) {
    const lower = raw[at].toLowerCase();
    const name = keepCase ? raw[at] : lower;
    const value = steady(lower, raw[at + 1]);
    fields.set(name, fields.has(name) ? [fields.get(name), value].flat() : value);
  }
  return Object.fromEntries(fields);
}

/** After HEAD, and where frames mark the end, these say nothing. */
function forgetEmptyFraming(headers) {
  if (headers['content-length'] === '0') delete headers['content-length'];
  delete headers['transfer-encoding'];
}

const pairsOf = (headers = []) => (Array.isArray(headers) ? headers : Object.entries(headers));
const linesOf = (pairs) => pairs.map(([name, value]) => `${name}: ${value}\r\n`).join('');

function http1Text({ method = 'GET', path = '/', host = 'h', version = '1.1', ...request }) {
  const pairs = [...(host === null ? [] : [['host', host]]), ...pairsOf(request.headers)];
  let { body = '' } = request;
  if (request.trailers !== undefined) {
    pairs.push(['transfer-encoding', 'chunked']);
    const chunk = body && `${body.length.toString(16)}\r\n${body}\r\n`;
    body = `${chunk}0\r\n${linesOf(pairsOf(request.trailers))}\r\n`;
  } else if (request.body !== undefined) pairs.push(['content-length', body.length]);
  return `${method} ${path} HTTP/${version}\r\n${linesOf(pairs)}\r\n${body}`;
}

function parseFields(lines, keepCase) {
  const raw = lines.flatMap((line) => /^([^:]*):?[ \t]*(.*)$/s.exec(line).slice(1));
  return fieldsOf(raw, keepCase);
}

function parseChunks(text) {
  let body = '';
  for (let at = 0; ;) {
    const start = text.indexOf('\r\n', at) + 2;
    if (start < 2) return { body, isWhole: false };
    const size = parseInt(text.slice(at, start), 16);
    if (!(size > 0)) {
      const lines = text.slice(start).split('\r\n').filter(Boolean);
      const trailers = lines.length > 0 ? parseFields(lines) : undefined;
      return { body, trailers, isWhole: text.endsWith('\r\n\r\n') };
    }
    body += text.slice(start, start + size);
    at = start + size + 2;
  }
}

/** Of as much as has come. */
function parseResponse(text, request, hasEnded) {
  const end = text.indexOf('\r\n\r\n');
  if (end < 0) return { status: 0, isWhole: false };
  const [first, ...lines] = text.slice(0, end).split('\r\n');
  const status = Number(first.slice(9, 12));
  const rest = text.slice(end + 4);
  if (status < 200 && status !== 101) {
    const final = parseResponse(rest, request, hasEnded);
    return { ...final, interim: [status, ...(final.interim ?? [])] };
  }
  const head = { status, headers: parseFields(lines, request.keepCase) };
  const { 'content-length': length, 'transfer-encoding': coding } = parseFields(lines);
  if (request.method === 'HEAD') forgetEmptyFraming(head.headers);
  const isTunnel = request.method === 'CONNECT' && status < 300;
  if (isTunnel && request.tunnel) return { ...head, body: rest, isWhole: hasEnded };
  if (request.method === 'HEAD' || isTunnel || [101, 204, 304].includes(status))
    return { ...head, body: '', isWhole: true };
  if (coding !== undefined) return { ...head, ...parseChunks(rest) };
  return { ...head, body: rest, isWhole: length ? rest.length >= Number(length) : hasEnded };
}

function exchangeHttp1(socket, request) {
  return new Promise((resolve) => {
    let text = '';
    let unsent = request.tunnel;
    const look = (hasEnded) => {
      const { isWhole, ...response } = parseResponse(text, request, hasEnded);
      if (unsent && response.status === 200) {
        socket.write(unsent);
        unsent = undefined;
      }
      if (isWhole) resolve(response);
      else if (hasEnded) resolve({ ...response, cut: true });
    };
    socket.on('close', () => look(true));
    socket.on('data', (bytes) => {
      text += bytes.toString('latin1');
      look(false);
    });
    socket.write(request.raw ?? http1Text(request), 'latin1');
  });
}

async function exchangeHttp2(socket, request) {
  const { method = 'GET', path = '/', host = 'h', body, trailers } = request;
  const session = http2.connect('http://h', { createConnection: () => socket });
  session.on('error', () => {});
  const fields = { ':method': method, ':path': path, ':authority': host ?? undefined };
  if (method === 'CONNECT') delete fields[':path'];
  else fields[':scheme'] = request.tls ? 'https' : 'http';
  for (const [name, value] of pairsOf(request.headers)) {
    const lower = name.toLowerCase();
    fields[lower] = lower in fields && lower[0] !== ':' ? [fields[lower], value].flat() : value;
  }
  const staysOpen = method === 'CONNECT';
  const endStream = body === undefined && trailers === undefined && !staysOpen;
  const stream = session.request(fields, { endStream, waitForTrailers: trailers !== undefined });
  stream.on('wantTrailers', () => stream.sendTrailers(Object.fromEntries(pairsOf(trailers))));
  if (!endStream && !staysOpen) stream.end(body, 'latin1');
  const response = { status: 0 };
  await new Promise((resolve) => {
    stream.on('headers', (head) => (response.interim ??= []).push(head[':status']));
    stream.on('response', (head, _, raw) => {
      const headers = fieldsOf(raw.slice(2));
      forgetEmptyFraming(headers);
      Object.assign(response, { status: head[':status'], headers, body: '' });
      if (!staysOpen || response.status >= 300) return;
      if (request.tunnel) stream.write(request.tunnel);
      else resolve();
    });
    stream.on('trailers', (_, __, raw) => (response.trailers = fieldsOf(raw)));
    stream.on('data', (bytes) => (response.body += bytes.toString('latin1')));
    stream.on('error', resolve).on('close', resolve).on('end', resolve);
  });
  if (response.status === 0 || (stream.rstCode && !request.tunnel)) response.cut = true;
  session.destroy();
  return response;
}

async function connect(where, { from, preface, tls: secure, http2: isHttp2 }, signal) {
  const socket = net.connect({ ...where, localAddress: from, noDelay: true, signal });
  await once(
    socket.on('error', () => {}),
    'connect',
  );
  if (preface !== undefined) socket.write(preface, 'latin1');
  if (!secure) return socket;
  const ALPNProtocols = isHttp2 ? ['h2'] : undefined;
  const inner = tls.connect({ socket, rejectUnauthorized: false, ALPNProtocols, ...secure });
  await once(
    inner.on('error', () => {}),
    'secureConnect',
  );
  return inner;
}

/** The status is 0 if no response came. `cut` says that it did not end properly, and `late` that we gave up. */
export async function exchange(where, request) {
  const giveUp = new AbortController();
  const timer = setTimeout(() => giveUp.abort(), request.patience ?? PATIENCE);
  const socket = await connect(where, request, giveUp.signal).catch(() => null);
  const speak = request.http2 ? exchangeHttp2 : exchangeHttp1;
  const response = socket ? await speak(socket, request) : { status: 0, cut: true };
  clearTimeout(timer);
  socket?.destroy();
  return giveUp.signal.aborted ? { ...response, late: true } : response;
}
