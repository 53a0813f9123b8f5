// Compiles Envoy's format strings, as in "%REQ(:PATH):64% took %DURATION%", for logs, tags and header values.
import { messageOf } from '../../base/diagnostics.js';
import { toByteString } from '../../net/latin1.js';
import type { Exchange } from '../../stream/exchange.js';
import type { Read, Value } from './operator.js';
import { OPERATORS } from './operators.js';

/** Its text has a character for each byte. */
export type Format = (stream: Exchange) => string;

/** An argument ends at the first bracket after which the operator does, so it may hold brackets of its own. */
const OPERATOR = /%%|%([A-Z0-9_]+)(?:\((.*?)\))?(?::(\d+))?%|%/gs;

export function textOf(value: NonNullable<Value>): string {
  return typeof value === 'object' ? toByteString(JSON.stringify(value)) : String(value);
}

function compileOperator([whole, name, argument = '', length]: readonly string[]): Read {
  if (name === undefined) throw new Error('a "%" starts no operator; write "%%" for the sign');
  const operator = OPERATORS[name];
  if (operator === undefined) throw new Error(`${whole} is not supported`);
  let read: Read;
  try {
    read = operator(argument);
  } catch (error) {
    throw new Error(`${whole}: ${messageOf(error)}`, { cause: error });
  }
  if (length === undefined) return read;
  const most = Number(length);
  return (stream) => {
    const value = read(stream);
    return typeof value === 'string' ? value.slice(0, most) : value;
  };
}

/** There is one more text than there are operators, which stand between them. */
function parse(format: string): { texts: string[]; reads: Read[] } {
  const texts = [''];
  const reads: Read[] = [];
  let at = 0;
  for (const match of format.matchAll(OPERATOR)) {
    texts[reads.length] += format.slice(at, match.index);
    at = match.index + match[0].length;
    if (match[0] === '%%') {
      texts[reads.length] += '%';
    } else {
      reads.push(compileOperator(match));
      texts.push('');
    }
  }
  texts[reads.length] += format.slice(at);
  return { texts: texts.map(toByteString), reads };
}

function join(texts: readonly string[], reads: readonly Read[], missing: string): Format {
  return (stream) => {
    let line = texts[0];
    for (let i = 0; i < reads.length; i++) {
      const value = reads[i](stream);
      line += (value === undefined ? missing : textOf(value)) + texts[i + 1];
    }
    return line;
  };
}

/** `missing` stands for an operator that has no value. Throws for one that is not supported. */
export function compileFormat(format: string, missing = '-'): Format {
  const { texts, reads } = parse(format);
  return join(texts, reads, missing);
}

/** As `compileFormat`, but a format that is one operator gives its value as it is. */
export function compileValue(format: string, missing = '-'): Read {
  const { texts, reads } = parse(format);
  return reads.length === 1 && texts.join('') === '' ? reads[0] : join(texts, reads, missing);
}

/** The format with `replace`'s text in place of each operator that cannot be compiled. */
export function replaceUnsupported(
  format: string,
  replace: (problem: string, name: string | undefined, argument: string) => string,
): string {
  return format.replace(OPERATOR, (whole, name, argument, length) => {
    try {
      if (whole !== '%%') compileOperator([whole, name, argument, length]);
      return whole;
    } catch (error) {
      return replace(messageOf(error), name, argument ?? '').replaceAll('%', '%%');
    }
  });
}
