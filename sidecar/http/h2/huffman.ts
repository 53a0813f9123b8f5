// Decodes the Huffman code of HPACK and QPACK (RFC 7541, appendix B), four bits at a time.
import { readLatin1 } from '../../net/latin1.js';

/** The code is canonical, so each symbol's length, here as a digit of base 32, defines it. */
const LENGTHS =
  'dnsssssssoussussssssssusssssssss6aacd68baa8b8666555666666678f6cad677777777777777777777' +
  '77878djde6f56565666577666567655677777fbedskmkkmmmnmnnnnnonoomnonnnnlmnmnnomlkmmnnlnmmo' +
  'lmnnllmlnmnnkmmmnmmnqqkjmnmpqqqrrqopjlqrrqrollqqsrrrkoklmllnmmppooqnqrqqrrrrrsrrrrrqu';
const END_OF_STRING = 256;

const EMITS = 1 << 16;
/** The bits since the last symbol are valid padding. */
const MAY_END = 1 << 17;
const FAILS = 1 << 18;

/** For each inner node, its two children: a node's number, or the complement of a symbol. */
function buildTree(): number[][] {
  const symbols = [...LENGTHS].map((digit, symbol) => ({ symbol, length: parseInt(digit, 32) }));
  const tree: number[][] = [[]];
  let code = -1;
  let previous = 0;
  for (const { symbol, length } of symbols.sort((a, b) => a.length - b.length)) {
    code = (code + 1) << (length - previous);
    previous = length;
    let node = 0;
    for (let bit = length - 1; bit > 0; bit--)
      node = tree[node][(code >> bit) & 1] ??= tree.push([]) - 1;
    tree[node][code & 1] = ~symbol;
  }
  return tree;
}

/** By node and nibble: the next node in the low byte, a symbol in the next, and the flags above. */
function buildSteps(): Int32Array {
  const tree = buildTree();
  const padding = [0];
  while (padding.length < 8) padding.push(tree[padding[padding.length - 1]][1]);
  return Int32Array.from({ length: tree.length * 16 }, (_, index) => {
    let node = index >> 4;
    let step = 0;
    for (let bit = 3; bit >= 0; bit--) {
      node = tree[node][(index >> bit) & 1];
      if (node === ~END_OF_STRING) return FAILS;
      if (node < 0) [step, node] = [EMITS | (~node << 8), 0];
    }
    return step | node | (padding.includes(node) ? MAY_END : 0);
  });
}

const STEPS = buildSteps();
/** Scratch space. Nothing in it outlives a call. */
const scratch = Buffer.allocUnsafeSlow(8192);

/** Null if the bytes are no valid code. */
export function decodeHuffman(buffer: Buffer, start: number, end: number): string | null {
  // The shortest code has five bits.
  const most = Math.ceil(((end - start) * 8) / 5);
  const output = most <= scratch.length ? scratch : Buffer.allocUnsafe(most);
  let size = 0;
  let step = MAY_END;
  let seen = 0;
  for (let at = start; at < end; at++) {
    step = STEPS[((step & 0xff) << 4) | (buffer[at] >> 4)];
    if ((step & EMITS) !== 0) output[size++] = step >> 8;
    seen |= step;
    step = STEPS[((step & 0xff) << 4) | (buffer[at] & 0xf)];
    if ((step & EMITS) !== 0) output[size++] = step >> 8;
    seen |= step;
  }
  return (seen & FAILS) !== 0 || (step & MAY_END) === 0 ? null : readLatin1(output, 0, size);
}
