// The peers protocol.
import { DATA_TYPES } from '#sidecar/tables/data-types.js';
import { readDefinition, writeDefinition } from '#sidecar/tables/peers/definition.js';
import { Dictionary } from '#sidecar/tables/peers/dictionary.js';
import { readUpdate } from '#sidecar/tables/peers/update.js';
import {
  Framer,
  MAX_MESSAGE,
  TableMessage,
  WireError,
  Writer,
} from '#sidecar/tables/peers/wire.js';
import { ManualClock } from '#support/manual-clock.js';
import { streaming } from '../checks.js';
import { exchange, startFuzzed } from '../engine.js';
import { hex, join } from '../mutate.js';

const explain = (error) => error instanceof WireError && error.message;
const STORE = ['gpt0', 'gpc0', 'conn_cur', 'http_req_rate', 'bytes_in_cnt', 'server_key'];
const GREETING = 'HAProxyS 2.1\na\nx 1 1\n';

/** A table's definition, and then an update of each kind. */
function lesson(name, keyType, types, pillion) {
  const out = new Writer();
  const stored = types.map((type) => ({
    type,
    length: type.isArray ? 2 : 1,
    period: type.nature === 'rate' ? 10_000 : 0,
  }));
  writeDefinition(out, { id: 1, name, keyType, keySize: 4, expire: 1000, stored, pillion });
  for (const kind of ['Update', 'NextUpdate', 'TimedUpdate', 'NextTimedUpdate']) {
    const start = out.beginMessage(TableMessage[kind]);
    if (!kind.startsWith('Next')) out.int32(7);
    if (kind.includes('Timed')) out.int32(500);
    out.text(keyType === 'string' ? '\x03key' : 'abcd');
    for (const { type, length, period } of stored) {
      if (type.name === 'server_key') out.text('\x03\x01\x01s');
      else out.text('\x05'.repeat(period > 0 ? 3 * length : length));
    }
    if (pillion !== null) out.number(pillion.sentAt * 1000);
    if (pillion !== null) out.text('\x01\x02\0');
    out.endPart(start);
  }
  return out.bytes.subarray(0, out.length);
}

function openPeers(emit) {
  const dictionary = new Dictionary();
  let definition;
  const framer = new Framer((_, type, body) => {
    const name = TableMessage[type] ?? 'other';
    if (name === 'Definition') emit(name, (definition = readDefinition(body)));
    else if (name.endsWith('Update') && definition?.keyType !== undefined)
      emit(name, readUpdate(type, body, definition, 0, dictionary));
    else emit(name, body.text(body.left));
  });
  return { feed: (buffer) => framer.feed(buffer), state: [framer, dictionary] };
}

const readMessages = streaming({ open: openPeers, explain, limit: MAX_MESSAGE + 1024 });
const OURS = DATA_TYPES.filter(({ name }) => STORE.includes(name));
const SIGNALS = ['0000', '0001', '0004', '0a830101', '0a84050100000001'].map(hex);

export const peers = {
  seeds: [
    join(lesson('t', 'string', OURS, null), ...SIGNALS),
    lesson('t', 'string', DATA_TYPES, { sums: true, sentAt: new ManualClock().epoch }),
    lesson('u', 'ipv4', OURS, { sums: false, sentAt: 1 }),
    lesson('v', 'binary', OURS, null),
  ],
  words: [...SIGNALS, hex('ffffffffffffffffff7f'), hex('f0ffff7f')],
  runs: 250,
  reaches: [/NextTimedUpdate/, /cut short/, /merged/],
  /** The input also goes to a session of a real engine, whose clock never lets it call back. */
  async start(t) {
    const options = { nodeId: 'a', clock: new ManualClock() };
    const { engine, folder, path, push, assertSound } = await startFuzzed(t, options);
    const store = STORE.map((name) => (name.endsWith('rate') ? `${name}(10s)` : name));
    const table = { peerGroup: 'g', size: 100, store };
    const members = [{ name: 'x', address: `unix:${folder}/x` }];
    await push({
      peerGroups: [{ name: 'g', bind: `unix:${path}`, peers: members }],
      stickTables: [
        { ...table, name: 't', keyType: 'string' },
        { ...table, name: 'u', keyType: 'ipv4' },
      ],
    });
    const { counters } = engine.peerGroups.running.get('g').peers.get('x');
    return async (input, random) => {
      const before = counters.updatesReceived;
      await exchange(path, random.below(20) === 0 ? damaged(input, random) : join(GREETING, input));
      assertSound();
      return [...readMessages(input, random), counters.updatesReceived > before ? 'merged' : ''];
    };
  },
};

/** The input in place of a part of the greeting. */
function damaged(input, random) {
  return join(GREETING.slice(0, random.below(GREETING.length)), input);
}
