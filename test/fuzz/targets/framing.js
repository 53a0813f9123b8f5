// Requests through a real engine to Node's parser, which must see only what the engine saw.
import assert from 'node:assert/strict';
import http from 'node:http';
import net from 'node:net';
import { Failure } from '#sidecar/http/failure.js';
import { CR, LF } from '#sidecar/http/h1/head-parser.js';
import { openH1 } from '#support/h1.js';
import { block, frame, FramePeer } from '#support/h2.js';
import { listen } from '#support/origin.js';
import { exchange, startFuzzed } from '../engine.js';
import { join } from '../mutate.js';
import { REQUESTS } from './h1.js';

const LIMITS = { maxHeadBytes: 1 << 20, maxHeaders: 10_000 };
/** The origin may get to a request after its client has gone. */
const ROUNDS_KEPT = 256;
/** A connection may end at any point. */
const NO_FRAMING_FAULT = /^(ECONNRESET|EPIPE|HPE_INVALID_EOF_STATE)$/;
/** Node takes fewer methods and targets than HTTP allows. */
const isPlain = ({ method, target }) =>
  http.METHODS.includes(method) && !/^(PRI|CONNECT)$/.test(method) && /^\/[!-~]*$/.test(target);

/**
 * The engine stamps each request with its round, which it has from the PROXY header, so one that
 * it took for part of another has no stamp. `play` gets what the client's requests should be.
 */
async function startPair(t) {
  const { folder, path, listener, push, assertSound } = await startFuzzed(t);
  const rounds = [];
  const faults = [];
  let count = 0;
  let agreed = 0;

  function compare(request, body) {
    const { expected = [], input } = rounds[request.headers['x-round'] - 1] ?? {};
    const { method, url } = request;
    const at = expected.findIndex(
      (one) => one.whole && one.method === method && one.target === url && one.body === body,
    );
    if (at < 0) return faults.push({ method, url, body, expected, input });
    expected[at].whole = false;
    agreed++;
  }

  function serve(request, response) {
    let body = '';
    if (!request.headers['x-round']) faults.push({ smuggled: request.rawHeaders });
    request.setEncoding('latin1').on('data', (text) => (body += text));
    request.on('end', () => {
      compare(request, body);
      response.end();
    });
  }

  const server = http.createServer({ maxHeaderSize: 1 << 20, requireHostHeader: false }, serve);
  server.on('checkExpectation', serve).on('clientError', ({ code, rawPacket }, socket) => {
    const text = rawPacket?.toString('latin1') ?? '';
    const [, method, target] = /^(\S+) (\S+) HTTP\/1\.\d\r\n(.+\r\n)*?x-round: /.exec(text) ?? [];
    const unusual = method !== undefined && !isPlain({ method, target });
    if (!NO_FRAMING_FAULT.test(code) && !unusual) faults.push({ code, text });
    socket.end('HTTP/1.1 400 Refused\r\nconnection: close\r\n\r\n');
  });
  server.on('connect', (_, socket) => socket.end('HTTP/1.1 405 No\r\nconnection: close\r\n\r\n'));
  const origin = await listen(t, server, { path: `${folder}/origin` });
  await push({
    clusters: [{ name: 'app' }],
    servers: [{ name: 'app/a', address: origin.address }],
    listeners: [
      {
        ...listener,
        binds: [{ ...listener.binds[0], acceptProxy: true }],
        httpRequest: ['set-header x-round %[src_port]'],
        defaultCluster: 'app',
      },
    ],
  });

  return async (input, expected, play) => {
    const round = count++ % ROUNDS_KEPT;
    rounds[round] = { expected, input: input.toString('latin1') };
    agreed = 0;
    const answers = await play(path, `PROXY TCP4 127.0.0.1 127.0.0.1 ${round + 1} 1\r\n`);
    assertSound();
    assert.deepEqual(faults, []);
    return [`${agreed} agreed`, ...answers];
  };
}

function h1Requests(input) {
  const requests = [];
  let between = true;
  const { feed } = openH1('request', LIMITS, (kind, value) => {
    if (kind === 'head') requests.push({ method: value.method, target: value.target, body: '' });
    else if (kind === 'data') requests.at(-1).body += value;
    else between = requests.at(-1).whole = true;
  });
  try {
    for (const byte of input) {
      // A connection skips empty lines before a request.
      if (between && (byte === CR || byte === LF)) continue;
      between = false;
      feed(Buffer.of(byte));
    }
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
  }
  return requests;
}

export const h1ToNode = {
  ...REQUESTS,
  runs: 250,
  reaches: [/^2 agreed/, /400/],
  async start(t) {
    const round = await startPair(t);
    return (input) =>
      round(input, h1Requests(input), async (path, header) => {
        const answer = await exchange(path, join(header, input));
        return answer.toString('latin1').match(/^HTTP\/1\.. \d+/gm) ?? [];
      });
  },
};

/** A request is items between "|": "name=value" is a field, ">text" is data, and later fields are trailers. */
function h2Request(text, stream) {
  const parts = [[]];
  for (const item of text.split('|').slice(0, 40)) {
    const [, name, value] = /^([^=]*)=?(.*)$/s.exec(item);
    if (item.startsWith('>')) parts.push(item.slice(1, 16_000));
    else if (Array.isArray(parts.at(-1))) parts.at(-1).push(name, value);
    else parts.push([name, value]);
  }
  const short = (fields) => fields.map((one) => one.slice(0, 126));
  const frames = parts.map((part, at) => {
    const ends = Number(at === parts.length - 1);
    return Array.isArray(part)
      ? frame('HEADERS', 4 | ends, stream, block(short(part)))
      : frame('DATA', ends, stream, part);
  });
  const head = short(parts[0]);
  const field = (name) => head.find((_, at) => at % 2 === 1 && head[at - 1] === name);
  const data = parts.filter((part) => !Array.isArray(part)).join('');
  // An extended CONNECT goes on as a GET that asks for an upgrade.
  const upgrades = field(':protocol') !== undefined;
  // Data beyond the stated length resets the stream, but the server may have its request by then.
  const length = upgrades ? 0 : Number(field('content-length') ?? Infinity);
  const method = upgrades ? 'GET' : field(':method');
  return { frames, method, target: field(':path'), body: data.slice(0, length), whole: true };
}

async function playH2(requests, path, header) {
  const socket = net.connect(path);
  socket.write(header);
  const peer = new FramePeer(socket, false);
  socket.write(Buffer.concat(requests.flatMap(({ frames }) => frames)));
  const open = new Set(requests.map((_, at) => 2 * at + 1));
  const answers = [];
  while (open.size > 0) {
    const answer = await peer.next('HEADERS', 'RST_STREAM', 'GOAWAY');
    if (answer === null || answer.type === 'GOAWAY') break;
    const status = answer.fields[':status'];
    answers.push(`${answer.type} ${status ?? answer.code}`);
    if (!status?.startsWith('1')) open.delete(answer.stream);
  }
  socket.destroy();
  return answers;
}

const start = (method, path) => `:method=${method}|:scheme=http|:path=${path}|:authority=a`;
const INNER = 'GET /inner HTTP/1.1\r\nhost: a\r\n\r\n';

export const h2ToNode = {
  seeds: [
    `${start('POST', '/a')}|content-length=${INNER.length}|>${INNER}~${start('GET', '/b')}`,
    `${start('POST', '/c')}|te=trailers|>0\r\n\r\n|>|>${INNER}|t=v`,
    `${start('GET', '/d')}|cookie=a|cookie=b|host=a|>${INNER}`,
    `${start('HEAD', '/e')}|content-length=0|>~${start('PUT', '/f')}|expect=100-continue|>x`,
    `${start('CONNECT', '/g')}|:protocol=websocket|>${INNER}`,
    `${start('OPTIONS', '*')}~:method=CONNECT|:authority=a:1|>${INNER}`,
  ],
  words: [
    ...['\r\n', '\n', ' ', ':', '\0', '~', '>', '>0\r\n\r\n', `\r\n\r\n${INNER}`, ' HTTP/1.1\r\n'],
    ...['content-length=0', 'content-length=1', 'content-length=+1', 'content-length=1, 1'],
    ...['transfer-encoding=chunked', 'Content-Length=2', 'connection=upgrade', 'upgrade=h2c'],
    ...['x=a\r\ncontent-length: 0', 'content-length =1', 'host=b', ':path=http://b/', '=x'],
  ],
  separators: ['|'],
  runs: 250,
  reaches: [/^2 agreed/, /RST_STREAM 1/],
  async start(t) {
    const round = await startPair(t);
    return (input) => {
      const texts = input.toString('latin1', 0, 60_000).split('~').slice(0, 8);
      const requests = texts.map((text, at) => h2Request(text, 2 * at + 1));
      return round(input, requests, (path, header) => playH2(requests, path, header));
    };
  },
};
