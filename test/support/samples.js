// Runs converters without a stream, and builds the binary messages that they read.
import { compileExpression } from '#sidecar/rules/expression.js';
import { toText } from '#sidecar/rules/sample.js';
import { parseCalls } from '#sidecar/rules/syntax.js';
import { ManualClock } from './manual-clock.js';

/** A function from a sample, and other txn variables, to the result of a chain of converters. */
export function compileChain(chain) {
  const { one } = compileExpression(parseCalls(`var(txn.in),${chain}`), { phase: 'request' });
  return (input, others = {}) => {
    const entries = Object.entries({ in: input, ...others });
    const variables = new Map(entries.map(([name, value]) => [`txn.${name}`, value]));
    const context = {
      clock: new ManualClock(),
      state: { variables },
      response: null,
      wantsMore: false,
    };
    const sample = one(context);
    return {
      text: sample === undefined ? undefined : toText(sample),
      variables,
      wantsMore: context.wantsMore,
    };
  };
}

export const hex = (digits) => Buffer.from(digits.replace(/\s/g, ''), 'hex');

/** The body has "|" for each field's end. */
export function fixMessage(body, version = 'FIX.4.4', length = body.length) {
  const front = Buffer.from(`8=${version}|9=${length}|${body}`.replaceAll('|', '\x01'));
  const sum = front.reduce((total, byte) => total + byte) % 256;
  return Buffer.concat([front, Buffer.from(`10=${String(sum).padStart(3, '0')}\x01`)]);
}

/** A string goes behind its length, and an array is a list of properties. */
function mqttPart(part) {
  if (typeof part === 'number') return Buffer.of(part);
  if (typeof part === 'string') return Buffer.from([0, part.length, ...Buffer.from(part)]);
  const bytes = Buffer.concat(part.map(mqttPart));
  const { length } = bytes;
  return Buffer.from([
    ...(length < 128 ? [length] : [(length % 128) + 128, length >> 7]),
    ...bytes,
  ]);
}

export const mqttPacket = (first, ...parts) => Buffer.concat([Buffer.of(first), mqttPart(parts)]);

export const MQTT = {
  v3: mqttPacket(0x10, 'MQIsdp', 3, 0x02, 0, 10, 'old'),
  v4: mqttPacket(0x10, 'MQTT', 4, 0xc6, 1, 44, 'pump', 'gone', 'x'.repeat(150), 'ann', 'sesame'),
  v5: mqttPacket(
    ...[0x10, 'MQTT', 5, 0x86, 0, 30],
    [17, 0, 0, 1, 0, 38, 'k', 'v', 33, 0, 20, 21, 'SCRAM'],
    'valve',
    [24, 0, 0, 0, 9, 3, 'text/plain'],
    ...['gone', 'bye', 'bob'],
  ),
  ack4: mqttPacket(0x20, 1, 0),
  ack5: mqttPacket(0x20, 0, 0x87, [18, 'given', 36, 1, 19, 0, 60]),
};
