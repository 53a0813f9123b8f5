// Expressions in CEL over Envoy's attributes. Load this only for a configuration that has one.
import { Environment, type ASTNode } from '@marcbachmann/cel-js';
import { messageOf } from '../../base/diagnostics.js';
import { Regex } from '../../base/regex.js';
import type { Exchange } from '../../stream/exchange.js';
import { Attributes } from './attributes.js';

/** An int is a bigint. Undefined stands for an error, such as an attribute that the stream lacks. */
export type CelExpression = (stream: Exchange) => unknown;

const MAX_PATTERNS = 256;
const LINEAR_MATCHES = 'matchesInLinearTime';

const patterns = new Map<string, Regex>();

function matches(text: string, pattern: string): boolean {
  if (patterns.size >= MAX_PATTERNS) patterns.clear();
  const regex = patterns.get(pattern) ?? new Regex(pattern);
  patterns.set(pattern, regex);
  return regex.test(text);
}

const environment = new Environment({
  unlistedVariablesAreDyn: true,
  homogeneousAggregateLiterals: false,
})
  .registerFunction(`string.${LINEAR_MATCHES}(string): bool`, matches)
  .registerFunction('matches(string, string): bool', matches);

/** The library's own `matches` backtracks, and clients choose what it is given. CEL prescribes RE2. */
function redirectMatches(part: unknown): void {
  if (Array.isArray(part)) return part.forEach(redirectMatches);
  if (typeof part !== 'object' || part === null || !('op' in part)) return;
  const { op, args } = part as ASTNode;
  if (op === 'rcall' && args[0] === 'matches') args[0] = LINEAR_MATCHES;
  redirectMatches(args);
}

function parse(text: string): ReturnType<Environment['parse']> {
  try {
    return environment.parse(text);
  } catch (error) {
    throw new Error(`it is not valid CEL: ${messageOf(error).split('\n')[0]}`, { cause: error });
  }
}

/** Throws for a text that cannot be parsed. `node` is the value of `xds.node`. */
export function compileCel(text: string, node?: object): CelExpression {
  const evaluate = parse(text);
  redirectMatches(evaluate.ast);
  const attributes = new Attributes(node);
  return (stream) => {
    // A missing attribute is an everyday error, and most of its cost would be its stack.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    attributes.stream = stream;
    try {
      return evaluate(attributes.variables);
    } catch {
      return undefined;
    } finally {
      attributes.stream = null;
      Error.stackTraceLimit = stackTraceLimit;
    }
  };
}

/** As Envoy writes a value into a label. */
export function printCel(value: unknown): string {
  if (value === null) return 'NULL';
  if (value instanceof Uint8Array) return Buffer.from(value).toString();
  if (value instanceof Date) return value.toISOString().replace('Z', '+00:00');
  if (Array.isArray(value)) return 'CelList value';
  const text = typeof (value as object).toString === 'function' ? String(value) : '';
  const isMap = typeof value === 'object' && (text === '' || text.startsWith('[object '));
  return isMap ? 'CelMap value' : text;
}
