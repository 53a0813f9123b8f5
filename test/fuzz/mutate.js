// Seeded random numbers, and the edits that turn one input into the next.
const MAX_INPUT = 96 * 1024;
const EDGE_BYTES = [0, 1, 9, 10, 13, 32, 0x3f, 0x40, 0x7e, 0x7f, 0x80, 0xef, 0xf0, 0xff];
const EMPTY = Buffer.alloc(0);

export const bytesOf = (part) => Buffer.from(part, 'latin1');
export const hex = (digits) => Buffer.from(digits.replace(/\s/g, ''), 'hex');
export const join = (...parts) => Buffer.concat(parts.map(bytesOf));

/** Xorshift: the same seed gives the same run on every machine. */
export class Random {
  constructor(seed) {
    this.state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  }

  below(limit) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return Math.floor(((this.state >>> 0) / 2 ** 32) * limit);
  }

  pick(list) {
    return list[this.below(list.length)];
  }

  slice(bytes, most) {
    const start = this.below(bytes.length);
    return bytes.subarray(start, start + 1 + this.below(most));
  }
}

/** Each gives how many bytes to take out at a place, and what to put there. */
const BYTE_EDITS = [
  ({ random }) => [1, Buffer.of(random.below(256))],
  ({ random }) => [random.below(2), Buffer.of(random.pick(EDGE_BYTES))],
  ({ random, byte }) => [1, Buffer.of(byte ^ (1 << random.below(8)))],
  ({ random, byte }) => [1, Buffer.of(byte + random.below(9) - 4)],
  ({ random }) => [1 + random.below(12), EMPTY],
  ({ random, other }) => [random.below(2) * random.below(40), random.slice(other, 60)],
  ({ word }) => [0, word],
  ({ word }) => [word.length, word],
];

function editBytes(input, random, other, word) {
  const at = random.below(input.length + 1);
  const [length, part] = random.pick(BYTE_EDITS)({ random, other, word, byte: input[at] ?? 0 });
  return join(input.subarray(0, at), part, input.subarray(at + length));
}

/** Replaces, adds or drops a whole word or line, which leaves more inputs valid. */
function editParts(input, random, other, word, separator) {
  const split = (bytes) => bytes.toString('latin1').split(separator);
  const parts = split(input);
  const added = random.pick([[], [word.toString('latin1')], [random.pick(split(other))]]);
  parts.splice(random.below(parts.length + 1), random.below(2), ...added);
  return bytesOf(parts.join(separator));
}

/** Repeats a few bytes many times, to reach limits, deep nesting and quadratic costs. */
function stretch(input, random, word) {
  const at = random.below(input.length + 1);
  const part = random.pick([word, input.subarray(at, at + 1 + random.below(24))]);
  const repeated = part.toString('latin1').repeat(2 ** random.below(15));
  return join(input.subarray(0, at), repeated.slice(0, MAX_INPUT / 2), input.subarray(at));
}

export function mutate(corpus, { words = [], separators = [] }, random) {
  let input = random.pick(corpus);
  for (let edits = random.pick([1, 1, 1, 2, 2, 3, 6]); edits > 0; edits--) {
    const other = random.pick(corpus);
    const word = bytesOf(random.pick(words) ?? random.slice(other, 8));
    const choice = random.below(100);
    if (choice < 2) input = stretch(input, random, word);
    else if (choice < 4) input = input.subarray(0, random.below(input.length));
    else if (choice < 10) input = join(input, other);
    else if (choice < 60 && separators.length > 0)
      input = editParts(input, random, other, word, random.pick(separators));
    else input = editBytes(input, random, other, word);
  }
  return input.subarray(0, MAX_INPUT);
}
