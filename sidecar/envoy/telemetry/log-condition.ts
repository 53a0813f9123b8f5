// Decides which streams an access log writes.
import { loadPart } from '../../base/load.js';
import { everyField } from '../../filters/field-match.js';
import { HEALTH_CHECK } from '../../filters/health/state.js';
import type { LogCondition } from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { compileMatch, type TextTest } from '../../net/text-match.js';
import type { Exchange } from '../../stream/exchange.js';
import type { TraceIds } from '../../stream/filter.js';
import { compileValue, textOf } from './format.js';
import { responseFlags } from './outcome.js';

/** A stream, or what stands for a connection that had none. */
export type Logged = Exchange & { readonly trace?: TraceIds | null };
export type LogTest = (stream: Logged) => boolean;

function compileComparison(format: string, condition: LogCondition): LogTest {
  const { atLeast, atMost, oneOf, match } = condition;
  const read = within(['value'], () => compileValue(format));
  const tests: TextTest[] = [];
  if (atLeast !== undefined) tests.push((text) => Number(text) >= atLeast);
  if (atMost !== undefined) tests.push((text) => Number(text) <= atMost);
  if (oneOf !== undefined) tests.push((text) => oneOf.includes(text));
  if (match !== undefined) tests.push(compileMatch(['match'], match));
  return (stream) => {
    const value = read(stream);
    return value !== undefined && tests.every((test) => test(textOf(value)));
  };
}

function compileExpression(text: string): LogTest {
  const evaluate = loadPart(() => import('./cel.js')).compileCel(text);
  return (stream) => evaluate(stream) === true;
}

function compileList(key: 'all' | 'any', conditions: readonly LogCondition[] = []): LogTest[] {
  return conditions.map((one, index) => within([key, index], () => compileLogCondition(one)));
}

export function compileLogCondition(condition: LogCondition): LogTest {
  const { flags, expression, value, percent, sampled, invert = false } = condition;
  const tests = compileList('all', condition.all);
  const alternatives = compileList('any', condition.any);
  if (alternatives.length > 0) tests.push((stream) => alternatives.some((test) => test(stream)));
  if (flags !== undefined) {
    const isWanted = (flag: string): boolean => flags.includes(flag);
    tests.push((stream) => responseFlags(stream).split(',').some(isWanted));
  }
  if (expression !== undefined)
    tests.push(within(['expression'], () => compileExpression(expression)));
  if (value !== undefined) tests.push(compileComparison(value, condition));
  if (condition.fields !== undefined) {
    const holds = everyField(['fields'], condition.fields);
    tests.push(({ request }) => request !== null && holds(request));
  }
  if (percent !== undefined) tests.push(() => 100 * Math.random() < percent);
  if (condition.healthCheck)
    tests.push(({ ruleState }) => ruleState?.get(HEALTH_CHECK) !== undefined);
  if (sampled) tests.push(({ trace }) => Boolean(trace));
  return (stream) => tests.every((test) => test(stream)) !== invert;
}
