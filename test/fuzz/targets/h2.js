// HTTP/2: frames, HPACK with the messages made of it, and a whole connection.
import assert from 'node:assert/strict';
import { Failure } from '#sidecar/http/failure.js';
import { FrameReader } from '#sidecar/http/h2/frame-reader.js';
import { ConnectionError, PREFACE } from '#sidecar/http/h2/frames.js';
import { HpackDecoder } from '#sidecar/http/h2/hpack-decoder.js';
import { encodedBound, encodeFields } from '#sidecar/http/h2/hpack-encoder.js';
import { readRequest, readResponse, readTrailers } from '#sidecar/http/h2/messages.js';
import { BufferPool } from '#sidecar/net/byte-queue.js';
import { block, frame, GET_FIELDS, uint32s } from '#support/h2.js';
import { streaming } from '../checks.js';
import { exchange, startFuzzed } from '../engine.js';
import { hex, join } from '../mutate.js';

const LIMITS = { maxHeadBytes: 4096, maxHeaders: 32 };
const HEAD = block(GET_FIELDS);
const SETTINGS = frame('SETTINGS', 0, 0, hex('0001 00001000 0004 00000002 0005 00004000'));
const FRAMES = [
  frame('HEADERS', 4, 1, HEAD),
  frame('DATA', 8, 1, '\x02abc\0\0'),
  frame('WINDOW_UPDATE', 0, 1, uint32s(0x7ffffff0)),
  frame('HEADERS', 5, 1, block(['t', 'v'])),
  frame('HEADERS', 0x29, 3, join('\x01', uint32s(1), '\x10', HEAD.subarray(0, 9), '\0')),
  frame('CONTINUATION', 4, 3, HEAD.subarray(9)),
  frame('PRIORITY', 0, 5, join(uint32s(3), '\x01')),
  frame('RST_STREAM', 0, 3, uint32s(8)),
  frame('PING', 0, 0, '12345678'),
  frame('SETTINGS', 1, 0),
  frame('WINDOW_UPDATE', 0, 0, uint32s(1)),
  frame('GOAWAY', 0, 0, uint32s(0, 0)),
];
const CONNECTIONS = {
  seeds: [FRAMES, FRAMES.slice(0, 4), FRAMES.slice(4)].map((some) => join(SETTINGS, ...some)),
  words: [SETTINGS, ...FRAMES],
};

function openFrames(emit) {
  const copy = (buffer, start, end) => buffer.toString('latin1', start, end);
  const reader = new FrameReader(
    {
      alive: true,
      maxBlockBytes: LIMITS.maxHeadBytes,
      onDataFrame: (stream, ends, ...bytes) => emit('DATA', [stream, ends, copy(...bytes)]),
      onHeaderBlock: (stream, ends, ...bytes) => emit('HEADERS', [stream, ends, copy(...bytes)]),
      onSettings: (...bytes) => emit('SETTINGS', copy(...bytes)),
      onPing: (answers, buffer, start) => emit('PING', [answers, copy(buffer, start, start + 8)]),
      onReset: (...values) => emit('RST_STREAM', values),
      onGoAway: (...values) => emit('GOAWAY', values),
      onWindowUpdate: (...values) => emit('WINDOW_UPDATE', values),
      onStreamError: (stream, _, detail) => emit(detail, stream),
      onWaste: () => emit('waste'),
    },
    new BufferPool(),
  );
  return { feed: (buffer) => reader.read(buffer, 0, buffer.length), state: reader };
}

export const h2Frames = {
  ...CONNECTIONS,
  runs: 1000,
  reaches: [/GOAWAY/, /interrupted/, /wrong size/],
  check: streaming({
    open: openFrames,
    explain: (error) => error instanceof ConnectionError && error.detail,
    limit: 128 * 1024,
  }),
};

export const h2Connection = {
  ...CONNECTIONS,
  runs: 300,
  reaches: [/^frame 1$/, /^frame 7/],
  async start(t) {
    const { path, listener, push, assertSound } = await startFuzzed(t);
    const httpRequest = ['return status 200 content-type text/plain string answer'];
    await push({ listeners: [{ ...listener, httpRequest }] });
    return async (input) => {
      const answer = await exchange(path, join(PREFACE, input));
      assertSound();
      const outcomes = [];
      for (let at = 0, end; at < answer.length; at = end) {
        end = at + 9 + answer.readUIntBE(at, 3);
        assert.ok(end <= answer.length, 'the answer is not whole frames');
        const type = answer[at + 3];
        const cause = { 3: answer[at + 12], 7: answer.toString('latin1', at + 16, end) }[type];
        outcomes.push(`frame ${type}${cause ?? ''}`);
      }
      return outcomes;
    };
  },
};

export const pairsOf = (fields) => fields.flatMap(({ name, value }) => [name, value]);

/** Reads decoded fields as each kind of message. None that passes may be able to break a line. */
export function messageOutcomes(fields) {
  const readers = {
    request: () => readRequest(fields, false, LIMITS),
    response: () => readResponse(fields, false, 'GET', LIMITS),
    trailers: () => ({ headers: readTrailers(fields, true, LIMITS) }),
  };
  return Object.entries(readers).map(([kind, read]) => {
    try {
      const { method = '', target = '', headers } = read();
      assert.doesNotMatch(headers.fields.join(), /[\0\r\n]/);
      assert.doesNotMatch(method + target, /[\0\r\n\t ]/);
      return `a ${kind}`;
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      return `${kind}: ${error.detail}`;
    }
  });
}

export const FIELD_LISTS = [
  [...GET_FIELDS, 'cookie', 'a', 'cookie', 'b', 'te', 'trailers', 'host', 'a'],
  [':method', 'CONNECT', ':protocol', 'websocket', ...GET_FIELDS.slice(2)],
  [':method', 'CONNECT', ':authority', 'a:1'],
  [':status', '204', 'content-length', '1', 'content-length', '1', 'server', 'a', 'server', 'a'],
  ['grpc-status', '0'],
];

function encode(pairs) {
  const buffer = Buffer.alloc(encodedBound(pairs));
  return buffer.subarray(0, encodeFields(buffer, 0, pairs, ['cookie']));
}

export const hpack = {
  seeds: [
    ...FIELD_LISTS.map(encode),
    // RFC 7541, C.4.1 and C.4.3, after a change of the table's size.
    hex('3f45 828684418cf1e3c2e5f23a6ba0ab90f4ff 408825a849e95ba97d7f8925a849e95bb8e8b4bf be'),
  ],
  words: [hex('20'), hex('3fe11f'), hex('be'), hex('7fffffff7f'), hex('4001610162')],
  runs: 2000,
  reaches: [/a request/, /a response/, /Huffman/],
  check(input) {
    const decoder = new HpackDecoder();
    const decode = (bytes) => decoder.decode(bytes, 0, bytes.length, LIMITS.maxHeadBytes);
    try {
      // The second time it meets the table that the first has left.
      const fields = decode(input) && decode(input);
      assert.ok(decoder.size >= 0 && decoder.size <= 4096 && decoder.table.length <= 128);
      if (fields === null) return ['too large'];
      const again = encode(pairsOf(fields));
      const copy = decoder.decode(again, 0, again.length, Infinity);
      assert.deepEqual(pairsOf(copy), pairsOf(fields));
      return messageOutcomes(fields);
    } catch (error) {
      if (!(error instanceof ConnectionError)) throw error;
      return [error.detail];
    }
  },
};
