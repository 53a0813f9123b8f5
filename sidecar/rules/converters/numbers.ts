// Converters on integers, which saturate at 64 bits, and on addresses.
import type { Converter } from '../keyword.js';
import { parseMask } from '../patterns/indexes.js';
import {
  clampInt,
  embeddedV4,
  parseInteger,
  toInt,
  toIp,
  type Sample,
  type SampleType,
} from '../sample.js';
import { constantOrVariable } from '../variables.js';
import { onInteger } from './inputs.js';

function unary(
  name: string,
  type: SampleType,
  summary: string,
  operate: (value: bigint) => Sample,
): Converter {
  return onInteger(name, '', type, summary, () => operate);
}

function binary(
  name: string,
  summary: string,
  operate: (a: bigint, b: bigint) => bigint,
): Converter {
  return {
    names: [name],
    args: 'number-or-variable',
    type: 'int',
    input: 'int',
    summary,
    compile([operand]) {
      const read = constantOrVariable(operand, parseInteger);
      return (sample, context) => {
        const [a, b] = [toInt(sample), toInt(read(context) ?? '')];
        return a === undefined || b === undefined
          ? undefined
          : clampInt(operate(BigInt(a), BigInt(b)));
      };
    },
  };
}

export const numberConverters: Converter[] = [
  binary('add', 'The sum.', (a, b) => a + b),
  binary('sub', 'The difference.', (a, b) => a - b),
  binary('mul', 'The product.', (a, b) => a * b),
  binary('div', 'The quotient; the largest integer for a divisor of 0.', (a, b) =>
    b === 0n ? 2n ** 63n : a / b,
  ),
  binary('mod', 'The remainder; 0 for a divisor of 0.', (a, b) => (b === 0n ? 0n : a % b)),
  binary('and', 'Bitwise and.', (a, b) => a & b),
  binary('or', 'Bitwise or.', (a, b) => a | b),
  binary('xor', 'Bitwise exclusive or.', (a, b) => a ^ b),
  unary('neg', 'int', 'The opposite.', (value) => clampInt(-value)),
  unary('cpl', 'int', 'With every bit flipped.', (value) => clampInt(~value)),
  unary('bool', 'bool', 'It is not 0.', (value) => value !== 0n),
  unary('not', 'bool', 'It is 0.', (value) => value === 0n),
  unary('even', 'bool', 'It is even.', (value) => value % 2n === 0n),
  unary('odd', 'bool', 'It is odd.', (value) => value % 2n !== 0n),
  {
    names: ['ipmask'],
    args: 'mask4[,mask6]',
    type: 'ip',
    input: 'ip',
    summary:
      'The address under a mask. A mapped IPv4 address counts as IPv4; other IPv6 needs its own mask.',
    compile([four, six], { asHaproxy }) {
      const mask4 = parseMask(four, 4);
      const mask6 = six === undefined ? undefined : parseMask(six, 16);
      return (sample) => {
        const address = toIp(sample);
        if (address === undefined) return undefined;
        const masked = address.toV4()?.and(mask4) ?? (mask6 && address.and(mask6));
        return masked ?? (asHaproxy ? embeddedV4(address)?.and(mask4) : undefined);
      };
    },
  },
];
