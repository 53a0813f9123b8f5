// The readers of protobuf: our own resources, and the discovery response around them.
import assert from 'node:assert/strict';
import { readResponse } from '#sidecar/model/ads-response.js';
import { RESOURCE_WRAPPER_URL } from '#sidecar/model/ads.js';
import { FieldError, KINDS } from '#sidecar/model/resource.js';
import { enumWords, fieldsOf } from '#sidecar/model/schema.js';
import { decodeMessage, encodeMessage, peekName } from '#sidecar/model/wire.js';
import { refusal } from '../checks.js';
import { hex, join } from '../mutate.js';

const MESSAGES = Object.values(KINDS).map(({ message }) => message);
const WORDS = ['ffffffff0f', 'ffffffffffffffffff01', '0b', '0c', '0a00', '1200', '80'].map(hex);

/** A spec with every field, down to that depth. */
function sample(message, depth) {
  const valueOf = ({ type, typeName }) => {
    if (type === 'message') return depth > 0 ? sample(typeName, depth - 1) : {};
    if (type === 'enum') return [...enumWords(typeName).values()].at(-1);
    return { string: 'a', bool: true, uint32: 300, double: 0.5, duration: 1500 }[type];
  };
  return Object.fromEntries(
    fieldsOf(message).map((one) => [one.key, one.repeated ? [valueOf(one)] : valueOf(one)]),
  );
}

/** The first byte chooses the kind of resource. */
export const protobuf = {
  seeds: MESSAGES.map((message, at) => join([at], encodeMessage(message, sample(message, 2)))),
  words: WORDS,
  runs: 1500,
  reaches: [/^Listener$/, /wire type/, /not a duration/],
  check(input) {
    const message = MESSAGES[(input[0] ?? 0) % MESSAGES.length];
    const bytes = input.subarray(1);
    peekName(bytes);
    let spec;
    try {
      spec = decodeMessage(message, bytes);
    } catch (error) {
      if (!(error instanceof FieldError)) throw error;
      return [refusal(error.message)];
    }
    // The snapshot writes what was read, and must be able to read that.
    const copy = decodeMessage(message, encodeMessage(message, spec));
    assert.deepEqual(Object.keys(copy).sort(), Object.keys(spec).sort());
    return [message];
  },
};

const field = (id, ...parts) => join([(id << 3) | 2, join(...parts).length], ...parts);
const any = (url, value) => join(field(1, url), field(2, value));
const RESOURCE = join(
  field(1, 'v1'),
  field(2, any('t', 'value')),
  field(3, 'name'),
  field(6, hex('0805 1001 1801')),
);
const response = (resource) =>
  join(field(1, 'v'), field(2, resource), hex('1801'), field(4, 't'), field(5, 'n'), field(6, 'x'));

export const xds = {
  seeds: [RESOURCE, any('t', 'value'), any(RESOURCE_WRAPPER_URL, RESOURCE)].map(response),
  words: WORDS,
  runs: 2000,
  reaches: [/delta: 1 resources/, /past the end/],
  check: (input) =>
    ['delta', 'sotw'].map((protocol) => {
      try {
        const { resources, removed } = readResponse(protocol, input);
        const [taken, gone] = [[...resources], [...(removed ?? [])]];
        assert.ok(taken.length + gone.length <= input.length / 2);
        return `${protocol}: ${Math.min(taken.length, 3)} resources`;
      } catch (error) {
        if (error instanceof assert.AssertionError) throw error;
        return refusal(error.message);
      }
    }),
};
