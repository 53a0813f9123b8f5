// What is demanded of each of Envoy's messages, worked out once, at the first use of the message or the field.
import protobuf from 'protobufjs/light.js';
import { resolved } from '../config/api.js';
import { testsOf, type Rules, type Test } from './rules.js';

export interface FieldPlan {
  readonly shape: 'single' | 'list' | 'map';
  /** For a list or a map as a whole. */
  readonly wholeTests: readonly Test[];
  readonly keyTests: readonly Test[];
  /** For its value, or for each of them. */
  readonly tests: readonly Test[];
  /** How to go on into the value. That of an Any names its own type. */
  readonly inner: MessagePlan | 'any' | null;
  /** The other members of its oneof. */
  readonly rivals: readonly string[];
}

/** Fields of which one must be set. */
interface Need {
  readonly keys: readonly string[];
}

const WELL_KNOWN = '.google.protobuf.';
/** Envoy opens these only when an extension asks for one. */
const UNOPENED = 'typed_filter_metadata';
const WHOLE_NUMBER = /^(\.?google\.protobuf\.)?(?<unsigned>u?)int(?<bits>32|64)(Value)?$/i;

/** What the type itself demands, which a file can get wrong. */
function typeTests({ type }: protobuf.Field): Test[] {
  if (type === `${WELL_KNOWN}Duration`)
    return [(time: number) => (time < 0 ? 'must not be negative' : undefined)];
  const { unsigned, bits } = WHOLE_NUMBER.exec(type)?.groups ?? {};
  if (bits === undefined) return [];
  const span = 2 ** (Number(bits) - (unsigned ? 0 : 1));
  const [least, most] = [unsigned ? 0 : -span, span - 1];
  const range = bits === '32' ? ` from ${least} to ${most}` : unsigned && ' that is not negative';
  const fits = (value: number): boolean =>
    Number.isInteger(value) && value >= least && value <= most;
  return [(value: number) => (fits(value) ? undefined : `must be a whole number${range}`)];
}

function innerOf({ name, type, resolvedType }: protobuf.Field): FieldPlan['inner'] {
  if (type === `${WELL_KNOWN}Any`) return name === UNOPENED ? null : 'any';
  if (type.startsWith(WELL_KNOWN) || !(resolvedType instanceof protobuf.Type)) return null;
  return planOf(resolvedType);
}

function planField(field: protobuf.Field, rules: Rules | undefined): FieldPlan {
  const { resolvedType, repeated, map, partOf } = resolved(field);
  const single = !repeated && !map;
  const own = single ? rules : rules?.repeated?.items;
  return {
    shape: single ? 'single' : map ? 'map' : 'list',
    wholeTests: single ? [] : testsOf(rules, null),
    keyTests: testsOf(rules?.map?.keys, null),
    tests: [...typeTests(field), ...testsOf(own, resolvedType)],
    inner: rules?.message?.skip ? null : innerOf(field),
    rivals: partOf?.oneof.filter((name) => name !== field.name) ?? [],
  };
}

/** A field that is left out has its type's default, to which the rules apply too. */
function mayBeLeftOut(field: protobuf.Field, rules: Rules): boolean {
  if (field.partOf) return true;
  if (Object.values(rules).some((terms) => terms?.required)) return false;
  const passes = (value: unknown, type: unknown = null): boolean =>
    testsOf(rules, type).every((test) => test(value as never) === undefined);
  if (field.repeated || field.map) return passes([]);
  if (rules.enum) return !rules.enum.notIn?.includes(0);
  if (!(field.type in protobuf.types.basic)) return true;
  return passes(['string', 'bytes'].includes(field.type) ? '' : 0);
}

export class MessagePlan {
  readonly name: string;
  readonly needs: readonly Need[];
  private readonly rules: Readonly<Record<string, Rules>>;
  private readonly fields = new Map<string, FieldPlan>();

  constructor(private readonly type: protobuf.Type) {
    this.name = type.fullName.slice(1);
    this.rules = type.options?.rules ?? {};
    this.needs = Object.entries(this.rules).flatMap(([key, rules]) => {
      if (rules.oneof) return [{ keys: type.oneofs[key].oneof }];
      return mayBeLeftOut(type.fields[key], rules) ? [] : [{ keys: [key] }];
    });
  }

  /** Undefined for a key that is no field, such as "@type". */
  field(key: string): FieldPlan | undefined {
    const known = this.fields.get(key);
    if (known !== undefined || !Object.hasOwn(this.type.fields, key)) return known;
    const plan = planField(this.type.fields[key], this.rules[key]);
    this.fields.set(key, plan);
    return plan;
  }
}

const plans = new Map<protobuf.Type, MessagePlan>();

export function planOf(type: protobuf.Type): MessagePlan {
  const plan = plans.get(type) ?? new MessagePlan(type);
  plans.set(type, plan);
  return plan;
}
