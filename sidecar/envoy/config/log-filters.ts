// The filters of Envoy's access logs.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { everyField } from '../../filters/field-match.js';
import { inferredStatus } from '../../filters/grpc-reply.js';
import { ownHead } from '../../http/message.js';
import type { LogCondition } from '../../model/generated/types.js';
import { GRPC_STATUSES } from '../telemetry/operators.js';
import { LONG_FLAGS } from '../telemetry/outcome.js';
import { remembered } from '../telemetry/remembered.js';
import { noteAt, usableFormat } from './collectors.js';
import { fieldMatchOf } from './matches.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { textMatchOf } from './terms.js';

const ALWAYS: LogCondition = {};
/** The HTTP statuses that stand for a code other than UNKNOWN. */
const INFERRING = [400, 401, 403, 404, 429, 502, 503, 504];
const NO_REQUEST: LogCondition = { value: '%PROTOCOL%', invert: true };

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

function headerCondition(filter: Part): LogCondition {
  const fields = [fieldMatchOf(filter.need('header'))];
  try {
    const holds = everyField([], fields);
    // A connection's log goes by a request that has no fields.
    return holds(ownHead(200)) ? { any: [{ fields }, NO_REQUEST] } : { fields };
  } catch (error) {
    noteAt(filter, `${messageOf(error)}, so it leaves nothing out`);
    return ALWAYS;
  }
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
  header_filter: headerCondition,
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
