// The frame and QPACK parsers of HTTP/3, on known, split and random input.
import test from 'ava';
import fc from 'fast-check';
import { FrameReader, Treatment } from '#sidecar/http/h3/frame-reader.js';
import { frame, readVarints, varints } from '#sidecar/http/h3/frames.js';
import { decodeSection, encodeSection } from '#sidecar/http/h3/qpack.js';
import { STATIC_FIELDS } from '#sidecar/http/h3/static-table.js';

const RUNS = { seed: 9114 };
const hex = (text) => Buffer.from(text, 'hex');
const pairsOf = (fields) => fields.map(({ name, value }) => [name, value]);
const anyBytes = fc.uint8Array({ maxLength: 40 }).map((bytes) => Buffer.from(bytes));
const latin1 = fc
  .uint8Array({ maxLength: 300, size: 'max' })
  .map((bytes) => Buffer.from(bytes).toString('latin1'));
const anyField = fc.oneof(
  fc.constantFrom(...pairsOf(STATIC_FIELDS)),
  fc.tuple(fc.constantFrom(...STATIC_FIELDS.map(({ name }) => name)), latin1),
  fc.tuple(latin1, latin1),
);

function framesOf(...pieces) {
  const frames = [];
  const add = (bytes) => (frames.at(-1)[1] += bytes.toString('hex'));
  const reader = new FrameReader({
    onFrameStart(type) {
      frames.push([type, '']);
      return type === 0 ? Treatment.Pass : Treatment.Collect;
    },
    onPayload: (buffer, start, end) => add(buffer.subarray(start, end)),
    onFrame: (_, payload) => add(payload),
  });
  for (const piece of pieces) reader.read(piece, 0, piece.length);
  return { frames, midway: reader.midway };
}

test("the RFCs' examples are read", (t) => {
  t.deepEqual(readVarints(hex('9d7f3e7d7bbd254025')), [494_878_333, 15_293, 37, 37]);
  const section = hex('0000510b2f696e6465782e68746d6c');
  t.deepEqual(pairsOf(decodeSection(section, 100)), [[':path', '/index.html']]);
  t.deepEqual(encodeSection([':path', '/index.html'], null), section);
  const coded = hex('0000508cf1e3c2e5f23a6ba0ab90f4ff');
  t.deepEqual(pairsOf(decodeSection(coded, 100)), [[':authority', 'www.example.com']]);
  t.is(STATIC_FIELDS.length, 99);
});

test('a section that grows beyond the limit as it is decoded is not kept', (t) => {
  const section = Buffer.concat([hex('0000'), Buffer.alloc(100, 0xc0 | 58)]);
  t.is(decodeSection(section, 1000), null);
});

test('integers come back as they were written', (t) => {
  const integer = fc.oneof(fc.maxSafeNat(), fc.nat(), fc.nat(20_000), fc.nat(70));
  fc.assert(
    fc.property(fc.array(integer), (values) => {
      t.deepEqual(readVarints(varints(...values)), values);
    }),
    { ...RUNS, numRuns: 300 },
  );
});

test('fields come back as they were written, with their marks', (t) => {
  fc.assert(
    fc.property(fc.array(anyField), fc.boolean(), (pairs, secret) => {
      const section = encodeSection(pairs.flat(), secret ? pairs.map(([name]) => name) : null);
      const fields = decodeSection(section, Infinity);
      t.deepEqual(pairsOf(fields), pairs);
      t.true(fields.every(({ sensitive }) => sensitive === secret));
    }),
    { ...RUNS, numRuns: 300 },
  );
});

test('frames are read alike at every split', (t) => {
  const anyFrame = fc.tuple(fc.oneof(fc.nat(1), fc.maxSafeNat()), anyBytes);
  fc.assert(
    fc.property(fc.array(anyFrame, { maxLength: 4 }), (given) => {
      const wire = Buffer.concat(given.map(([type, payload]) => frame(type, payload)));
      const frames = given.map(([type, payload]) => [type, payload.toString('hex')]);
      for (let at = 0; at <= wire.length; at++)
        t.deepEqual(framesOf(wire.subarray(0, at), wire.subarray(at)), { frames, midway: false });
      t.is(framesOf(wire.subarray(0, -1)).midway, given.length > 0);
    }),
    { ...RUNS, numRuns: 100 },
  );
});
