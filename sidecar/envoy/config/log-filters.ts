// The filters of Envoy's access logs.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { inferredStatus } from '../../filters/grpc-reply.js';
import type { LogCondition } from '../../model/generated/types.js';
import { compileMatch } from '../../net/text-match.js';
import { GRPC_STATUSES } from '../telemetry/operators.js';
import { LONG_FLAGS } from '../telemetry/outcome.js';
import { remembered } from '../telemetry/remembered.js';
import { noteAt, usableFormat } from './collectors.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { headerTextOf, textMatchOf } from './terms.js';

const ALWAYS: LogCondition = {};
/** The HTTP statuses that stand for a code other than UNKNOWN. */
const INFERRING = [400, 401, 403, 404, 429, 502, 503, 504];
const WHOLE_NUMBER = { regex: '[+-]?\\d+' };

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
  const takesAbsentAsEmpty = matcher.flag('treat_missing_header_as_empty') === true;
  if (match === undefined && range === undefined) {
    const isInverted = (matcher.flag('present_match') ?? true) === invert;
    return { value: takesAbsentAsEmpty ? undefined : value, invert: isInverted };
  }
  const bounds = range && {
    atLeast: range.number('start') ?? 0,
    atMost: (range.number('end') ?? 0) - 1,
  };
  const comparison = { value, match: match ?? WHOLE_NUMBER, ...bounds, invert };
  // An absent field fails a comparison, inverted or not, unless it is taken as empty.
  const whenPresent = { all: [{ value }, comparison] };
  const emptyMatches = match !== undefined && compileMatch(matcher.path, match)('');
  if (!takesAbsentAsEmpty || emptyMatches === invert) return whenPresent;
  return { any: [whenPresent, { value, invert: true }] };
}

/** Undefined for a ValueMatcher that a format's text cannot be tested by. */
function valueCondition(matcher: Part, value: string): LogCondition | undefined {
  const text = matcher.part('string_match');
  if (text !== undefined) return { value, match: textMatchOf(text) };
  if (matcher.has('bool_match')) return { value, oneOf: [String(matcher.flag('bool_match'))] };
  return matcher.has('present_match') ? { invert: !matcher.flag('present_match') } : undefined;
}

function metadataCondition(filter: Part): LogCondition {
  const takesAbsent = filter.flag('match_if_key_not_found') ?? true;
  const matcher = filter.part('matcher');
  if (matcher === undefined) return { invert: !takesAbsent };
  const keys = matcher.parts('path').map((step) => step.text('key'));
  const value = usableFormat(
    `%DYNAMIC_METADATA(${matcher.text('filter')}:${keys.join(':')})%`,
    filter,
  );
  const comparison = valueCondition(matcher.need('value'), value);
  if (comparison === undefined) {
    noteAt(filter, 'its kind of value is not supported, so it leaves nothing out');
    return ALWAYS;
  }
  const whenPresent = { all: [{ value }, comparison] };
  return takesAbsent ? { any: [whenPresent, { value, invert: true }] } : whenPresent;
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

/** A response that has no code is given the one that its HTTP status stands for, be it gRPC's or not. */
function grpcStatusCondition(filter: Part): LogCondition {
  const codes = filter.texts('statuses').map(statusNumber);
  const invert = filter.flag('exclude') === true;
  if (codes.length === 0) return { invert: !invert };
  const takesOthers = codes.includes(String(inferredStatus(0)));
  const listed = INFERRING.filter(
    (status) => codes.includes(String(inferredStatus(status))) !== takesOthers,
  );
  const byStatus = { value: '%RESPONSE_CODE%', oneOf: listed.map(String), invert: takesOthers };
  const inferred = listed.length === 0 ? { invert: !takesOthers } : byStatus;
  const value = '%GRPC_STATUS_NUMBER%';
  return { any: [{ value, oneOf: codes }, { all: [{ value, invert: true }, inferred] }], invert };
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
  grpc_status_filter: grpcStatusCondition,
  log_type_filter: (filter) => amongOf(filter, '%ACCESS_LOG_TYPE%', filter.texts('types')),
  metadata_filter: metadataCondition,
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
