// What every parser is held to: its own kind of error, one result at any split, and bounded memory.
import assert from 'node:assert/strict';

const READ_SIZE = 16_384;
/** The texts of JavaScript's own errors, which a parser of configuration would pass on as a refusal. */
const ACCIDENT =
  /Cannot (read|set) propert|Cannot (convert|destructure|mix|use 'in')|is not (a function|iterable|defined$)|Maximum call stack|Invalid (array|string|typed array|time|count) (length|value)|\[object \w+]|\[native code]|argument must be of type|out of range\. It must|outside buffer bounds|cannot be converted to/;

/** The message without what it quotes. Throws if it tells of a crash. */
export function refusal(message) {
  assert.doesNotMatch(message, ACCIDENT);
  return message
    .replace(/".*"|\/.*\/|\[.*?]|\d+/gs, '')
    .trim()
    .slice(0, 48);
}

/** Roughly the bytes that can be reached from a value, other than through functions. */
function sizeOf(value, seen = new Set()) {
  if (typeof value === 'string' || ArrayBuffer.isView(value)) return value.length;
  if (typeof value !== 'object' || value === null || seen.has(value)) return 8;
  seen.add(value);
  const parts = Symbol.iterator in value ? [...value] : Object.values(value);
  return parts.reduce((sum, part) => sum + sizeOf(part, seen), 8);
}

function cut(input, random, most) {
  const pieces = [];
  for (let at = 0; at < input.length; at += pieces.at(-1).length)
    pieces.push(input.subarray(at, at + 1 + random.below(most)));
  return pieces;
}

/**
 * The check of a parser that takes its input in pieces. `open(emit)` gives `feed(buffer)`, and the
 * `state` that may never hold more than `limit` bytes. `emit(kind, value)` notes a result; those of
 * kind "data" are joined. `explain(error)` names an error of the parser's own, and no other.
 */
export function streaming({ open, explain, limit, settle = (events) => events }) {
  function read(pieces, emit) {
    const { feed, state } = open(emit);
    try {
      for (const piece of pieces) {
        // Bytes are only lent to a parser.
        const lent = Buffer.from(piece);
        feed(lent);
        lent.fill(0xaa);
      }
    } catch (error) {
      if (!explain(error)) throw error;
      emit(`refused: ${explain(error)}`);
    }
    return state;
  }

  function eventsOf(pieces) {
    const events = [];
    read(pieces, (kind, value) => {
      if (kind === 'data' && events.at(-1)?.[0] === kind) events.at(-1)[1] += value;
      else if (kind !== 'data' || value !== '') events.push([kind, value]);
    });
    return events;
  }

  /** A start of the input, and then what follows it over and over, to well past the limit. */
  function flood(input, random) {
    const at = random.below(input.length);
    const part = input.subarray(at, at + 1 + random.below(random.pick([2, 40])));
    const more = Buffer.alloc(READ_SIZE - (READ_SIZE % part.length), part);
    const reads = Array(Math.ceil((2 * limit) / READ_SIZE)).fill(more);
    const size = sizeOf(read([input.subarray(0, at), ...reads], () => {}));
    assert.ok(size <= limit, `it holds ${size} bytes once ${part.length} at ${at} are repeated`);
  }

  let count = 0;
  return (input, random) => {
    const whole = eventsOf([input]);
    for (const most of [input.length, Math.ceil(input.length / 400)]) {
      const split = eventsOf(cut(input, random, most));
      assert.deepEqual(settle(split, input), settle(whole, input));
    }
    // Floods are slow. The first inputs are the soundest, so they get furthest.
    if (input.length > 0 && (++count <= 40 || count % 100 === 0)) flood(input, random);
    return whole.map(([kind], at) => `${whole[at - 1]?.[0] ?? ''} ${kind}`.replace(/\d+/g, ''));
  };
}
