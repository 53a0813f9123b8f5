import test from 'ava';
import fc from 'fast-check';
import protobuf from 'protobufjs';
import { descriptor } from '#sidecar/model/generated/pillion.js';
import { specFromJson, specToJson } from '#sidecar/model/json.js';
import { KINDS } from '#sidecar/model/resource.js';
import { enumWords, fieldsOf, setField } from '#sidecar/model/schema.js';
import { decodeMessage, encodeMessage } from '#sidecar/model/wire.js';

const reference = protobuf.Root.fromJSON(JSON.parse(descriptor));
const raise = (error) => {
  throw error;
};

function values(field, outer) {
  const one = {
    string: () => fc.string({ unit: 'grapheme', maxLength: 5 }),
    bool: () => fc.boolean(),
    double: () => fc.double({ min: 0.001, max: 100, noNaN: true }),
    uint32: () => fc.integer({ min: 0, max: 2 ** 32 - 1 }),
    duration: () => fc.nat().map((quarters) => quarters / 4),
    enum: () => fc.constantFrom(...enumWords(field.typeName).values()),
    message: () => specs(field.typeName, outer),
  }[field.type]();
  return field.repeated ? fc.array(one, { minLength: 1, maxLength: 2 }) : one;
}

/** A message that can hold its own kind does so one level deep. */
function specs(message, outer = []) {
  const within = [...outer, message];
  const isSpent = ({ typeName }) => within.filter((one) => one === typeName).length > 1;
  const fields = fieldsOf(message).filter((field) => !isSpent(field));
  return fc
    .tuple(...fields.map((field) => fc.option(values(field, within), { freq: 3 })))
    .map((chosen) => {
      const spec = {};
      fields.forEach((field, index) => {
        const taken = fields.some(
          ({ oneof, key }) => oneof !== undefined && oneof === field.oneof && key in spec,
        );
        if (chosen[index] !== null && !taken) setField(spec, field, chosen[index]);
      });
      return spec;
    });
}

for (const { message } of Object.values(KINDS)) {
  test(`a ${message} survives JSON, and the wire by way of protobufjs`, (t) => {
    const type = reference.lookupType(`pillion.v1.${message}`);
    const property = fc.property(specs(message), (spec) => {
      t.deepEqual(
        specFromJson(message, JSON.parse(JSON.stringify(specToJson(message, spec))), raise),
        spec,
      );
      t.deepEqual(
        decodeMessage(message, type.encode(type.decode(encodeMessage(message, spec))).finish()),
        spec,
      );
    });
    fc.assert(property, { seed: 3, numRuns: 100 });
  });
}

test("protobuf's own JSON forms mean the same as the short ones", (t) => {
  t.deepEqual(
    specFromJson(
      'Listener',
      { defaultCluster: 'a', mode: 'MODE_TCP', timeouts: { keepAlive: '0.250s' }, maxHeaders: '9' },
      raise,
    ),
    specFromJson(
      'Listener',
      { default_cluster: 'a', mode: 'tcp', timeouts: { keep_alive: '250ms' }, max_headers: 9 },
      raise,
    ),
  );
});

test('a field or value from a newer model is refused, with its place', (t) => {
  const decode = (...bytes) => t.throws(() => decodeMessage('Listener', Buffer.from(bytes)));
  t.like(decode(0x12, 3, 0xc0, 0x3e, 1), {
    field: ['binds', 0],
    message: 'this sidecar does not know field number 1000',
  });
  t.like(decode(0x18, 9), { field: ['mode'], message: 'this sidecar does not know the value 9' });
  t.like(decode(0x0a, 9, 0x61), { field: ['name'] });
});

test('messages nest 100 deep, in JSON and on the wire, and no deeper', (t) => {
  const nested = (depth) => (depth === 0 ? { name: 'last' } : { all: [nested(depth - 1)] });
  const readers = [
    (spec) => specFromJson('AccessRule', spec, raise),
    (spec) => decodeMessage('AccessRule', encodeMessage('AccessRule', spec)),
  ];
  for (const read of readers) {
    t.deepEqual(read(nested(100)), nested(100));
    t.throws(() => read(nested(101)), { message: 'is nested more than 100 messages deep' });
  }
});
