// SPOP's frames, as an agent sends them.
import {
  FrameReader,
  FrameType,
  readAssignments,
  readHello,
} from '#sidecar/extensions/spoe/spop/frames.js';
import { WireError } from '#sidecar/tables/peers/wire.js';
import { streaming } from '../../fuzz/checks.js';
import { hex } from '../../fuzz/mutate.js';
import { ack, frame, items } from './agent.js';

const explain = (error) => error instanceof WireError && error.message;
const MAX_FRAME = 16_380;

function openSpop(emit) {
  const reader = new FrameReader(MAX_FRAME);
  function feed(buffer) {
    for (const one of reader.read(buffer)) {
      if (one.type === FrameType.Ack) emit('ack', readAssignments(one.payload));
      else emit('hello', readHello(one, MAX_FRAME));
    }
  }
  return { feed, state: reader };
}

const spop = {
  seeds: [
    frame(101, items({ version: '2.0', 'max-frame-size': 300, capabilities: 'a, pipelining' })),
    ack([300, 1], { 'txn.a': -1n, 'res.b': 'text', 'req.c': null, 'sess.d': { ip: [1, 2, 3, 4] } }),
  ],
  words: [hex('ffffffffffffffffff7f'), hex('0103020161'), hex('07'), hex('09')],
  runs: 1500,
  reaches: [/ack hello|hello ack/, /unknown type/, /version/],
  check: streaming({ open: openSpop, explain, limit: MAX_FRAME + 1024 }),
};

export const TARGETS = { spop };
export const PARSERS = { SPOP: /spop\/frames/ };
