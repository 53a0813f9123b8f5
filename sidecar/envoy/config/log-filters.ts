// The filters of Envoy's access logs.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { LogCondition } from '../../model/generated/types.js';
import { GRPC_STATUSES } from '../telemetry/operators.js';
import { LONG_FLAGS } from '../telemetry/outcome.js';
import { remembered } from '../telemetry/remembered.js';
import { noteAt, usableFormat } from './collectors.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { headerTextOf } from './terms.js';

const ALWAYS: LogCondition = {};

function comparisonOf(filter: Part, value: string): LogCondition {
  const comparison = filter.need('comparison');
  const limit = comparison.part('value')?.number('default_value') ?? 0;
  const equal = { atLeast: limit, atMost: limit };
  const tests = {
    EQ: equal,
    NE: { ...equal, invert: true },
    GE: { atLeast: limit },
    LE: { atMost: limit },
  };
  return { value, ...comparison.choose<LogCondition>('op', tests, 'EQ') };
}

function headerCondition(matcher: Part): LogCondition {
  const value = usableFormat(`%REQ(${matcher.text('name') ?? ''})%`, matcher);
  const invert = matcher.flag('invert_match') === true;
  const match = headerTextOf(matcher) ?? undefined;
  const range = matcher.part('range_match');
  if (match === undefined && range === undefined)
    return { value, invert: (matcher.flag('present_match') ?? true) === invert };
  const bounds = range && {
    atLeast: range.number('start') ?? 0,
    atMost: (range.number('end') ?? 0) - 1,
  };
  // An absent field fails a comparison, inverted or not.
  return { all: [{ value }, { value, match, ...bounds, invert }] };
}

const problemWith = remembered((expression: string) => {
  try {
    loadPart(() => import('../telemetry/cel.js')).compileCel(expression);
    return null;
  } catch (error) {
    return messageOf(error);
  }
});

function extensionCondition(filter: Part): LogCondition {
  const config = filter.part('typed_config');
  const expression = config?.type.endsWith('.cel.ExpressionFilter') && config.text('expression');
  const problem = expression ? problemWith(expression) : 'it is not supported';
  if (expression && problem === null) return { expression };
  noteAt(filter, `${problem}, so it leaves nothing out`);
  return ALWAYS;
}

function statusNumber(name: string): string {
  return String(GRPC_STATUSES.indexOf(name.replace('CANCELED', 'CANCELLED')));
}

function amongOf(filter: Part, value: string, wanted: string[]): LogCondition {
  const excludes = filter.flag('exclude') === true;
  if (wanted.length === 0) return { invert: !excludes };
  return { value, oneOf: wanted, invert: excludes };
}

const FILTERS: Record<string, (filter: Part) => LogCondition> = {
  status_code_filter: (filter) => comparisonOf(filter, '%RESPONSE_CODE%'),
  duration_filter: (filter) => comparisonOf(filter, '%DURATION%'),
  not_health_check_filter: () => ({ healthCheck: true, invert: true }),
  traceable_filter: () => ({ sampled: true }),
  runtime_filter: (filter) => ({ percent: percentOf(filter.part('percent_sampled'), 0) }),
  and_filter: (filter) => ({ all: optional(filter.parts('filters').map(conditionOf)) }),
  or_filter: (filter) => ({ any: optional(filter.parts('filters').map(conditionOf)) }),
  header_filter: (filter) => headerCondition(filter.need('header')),
  response_flag_filter: (filter) => ({
    flags: optional(filter.texts('flags')) ?? Object.keys(LONG_FLAGS),
  }),
  grpc_status_filter: (filter) =>
    amongOf(filter, '%GRPC_STATUS_NUMBER%', filter.texts('statuses').map(statusNumber)),
  log_type_filter: (filter) => amongOf(filter, '%ACCESS_LOG_TYPE%', filter.texts('types')),
  extension_filter: extensionCondition,
};

export function conditionOf(filter: Part): LogCondition {
  const key = filter.which(...Object.keys(FILTERS));
  if (key !== undefined) return FILTERS[key](filter.need(key));
  noteAt(filter, 'it is not supported, so it leaves nothing out');
  return ALWAYS;
}

/** Only a connection that no chain takes can meet it. */
export function needsNoRoute({ flags, all = [], invert }: LogCondition): boolean {
  return !invert && (flags?.join() === 'NR' || all.some(needsNoRoute));
}
