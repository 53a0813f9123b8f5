// HTTP/3: the frames of one-way streams and of requests, and QPACK.
import assert from 'node:assert/strict';
import { ControlReader } from '#sidecar/http/h3/control.js';
import { FrameReader, Treatment } from '#sidecar/http/h3/frame-reader.js';
import { ConnectionError, frame, varints } from '#sidecar/http/h3/frames.js';
import { decodeSection, encodeSection } from '#sidecar/http/h3/qpack.js';
import { streaming } from '../checks.js';
import { hex, join } from '../mutate.js';
import { FIELD_LISTS, messageOutcomes, pairsOf } from './h2.js';

const FRAMES = [
  frame(4, varints(6, 20_000, 1, 0)),
  frame(0x21, Buffer.from('skipped')),
  frame(7, varints(2 ** 40)),
  frame(7, varints(4)),
  frame(13, varints(1)),
];

function checkOf(open) {
  const explain = (error) => error instanceof ConnectionError && error.message;
  return streaming({ open, explain, limit: 8192 });
}

const oneWayStream = (peer) =>
  checkOf((emit) => {
    const events = {
      onSettings: () => emit('settings'),
      onGoAway: (id) => emit('goaway', id),
      onWaste() {},
    };
    const reader = new ControlReader(events, peer);
    return { feed: (buffer) => reader.read(3, buffer, buffer.length, false), state: reader };
  });

const requestStream = checkOf((emit) => {
  const reader = new FrameReader({
    onFrameStart(type, length) {
      emit('frame', [type, length]);
      if (type === 0) return Treatment.Pass;
      return length <= 4096 ? Treatment.Collect : Treatment.Skip;
    },
    onPayload: (buffer, start, end) => emit('data', buffer.toString('latin1', start, end)),
    onFrame: (_, payload) => emit('whole', payload.toString('latin1')),
  });
  return { feed: (buffer) => reader.read(buffer, 0, buffer.length), state: reader };
});

const CHECKS = [oneWayStream('client'), oneWayStream('server'), requestStream];

export const h3Frames = {
  seeds: [join('\0', ...FRAMES), hex('022020'), hex('0301'), hex('01020000 0003616263')],
  words: [...FRAMES, frame(3, varints(0)), hex('ffffffffffffffff')],
  runs: 700,
  reaches: [/goaway/, /wrong length/, /data/],
  check: (input, random) => CHECKS.flatMap((check) => check(input, random)),
};

export const qpack = {
  seeds: [
    ...FIELD_LISTS.map((pairs) => encodeSection(pairs, ['cookie'])),
    hex('0000508cf1e3c2e5f23a6ba0ab90f4ff'),
  ],
  words: [hex('fa'), hex('ff23'), hex('7fffffff7f')],
  runs: 2000,
  reaches: [/a request/, /Huffman/, /dynamic table/],
  check(input) {
    let fields;
    try {
      fields = decodeSection(input, 4096);
    } catch (error) {
      if (!(error instanceof ConnectionError)) throw error;
      return [error.message];
    }
    if (fields === null) return ['too large'];
    const copy = decodeSection(encodeSection(pairsOf(fields), null), Infinity);
    assert.deepEqual(pairsOf(copy), pairsOf(fields));
    return messageOutcomes(fields);
  },
};
