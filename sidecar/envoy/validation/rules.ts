// The rules of protoc-gen-validate that Envoy's protos use, each turned into a test of one value.
import protobuf from 'protobufjs/light.js';

/** Gives what is wrong with a value, if anything is. */
export type Test = (value: never) => string | undefined;

/** Numbers of 64 bits are given as text, as in protobuf's JSON, and so are durations. */
type Figure = number | string;

/** The rules for one type of value. */
export interface Terms {
  readonly required?: boolean;
  readonly skip?: boolean;
  readonly ignoreEmpty?: boolean;
  readonly const?: boolean;
  readonly gt?: Figure;
  readonly gte?: Figure;
  readonly lt?: Figure;
  readonly lte?: Figure;
  readonly minLen?: Figure;
  readonly maxLen?: Figure;
  readonly maxBytes?: Figure;
  readonly prefix?: string;
  readonly suffix?: string;
  readonly pattern?: string;
  readonly wellKnownRegex?: keyof typeof HEADER_PARTS;
  readonly strict?: boolean;
  readonly in?: readonly string[];
  readonly notIn?: readonly number[];
  readonly definedOnly?: boolean;
  readonly minItems?: Figure;
  readonly maxItems?: Figure;
  readonly unique?: boolean;
  readonly items?: Rules;
  readonly minPairs?: Figure;
  readonly keys?: Rules;
}

/** A field's, by the type that they are for: "string", "message", "repeated" and so on. */
export type Rules = Readonly<Record<string, Terms | undefined>>;

const HEADER_PARTS = {
  HTTP_HEADER_NAME: { form: /^:?[\w!#$%&'*+,\-.^|~`]+$/, title: "a header's name" },
  HTTP_HEADER_VALUE: { form: /^[\t -~\x80-\uffff]*$/, title: "a header's value" },
};
const BREAKS = /[\0\n\r]/;

function demand<T>(holds: (value: T) => boolean, reason: string): Test {
  return (value: T) => (holds(value) ? undefined : reason);
}

const BOUNDS = {
  gt: { words: 'more than', holds: (value: number, bound: number) => value > bound },
  gte: { words: 'at least', holds: (value: number, bound: number) => value >= bound },
  lt: { words: 'less than', holds: (value: number, bound: number) => value < bound },
  lte: { words: 'at most', holds: (value: number, bound: number) => value <= bound },
};

function* boundTests(terms: Terms, isDuration: boolean): Generator<Test> {
  for (const [key, { words, holds }] of Object.entries(BOUNDS)) {
    const given = terms[key as keyof typeof BOUNDS];
    if (given === undefined) continue;
    const bound = parseFloat(String(given)) * (isDuration ? 1000 : 1);
    const show = (value: number): string => (isDuration ? `${value / 1000}s` : String(value));
    yield (value: number) =>
      holds(value, bound) ? undefined : `must be ${words} ${given}, and is ${show(value)}`;
  }
}

function* lengthTests({ minLen = 0, maxLen, maxBytes }: Terms): Generator<Test> {
  const least = Number(minLen);
  const tooShort = least === 1 ? 'must not be empty' : `must have at least ${least} characters`;
  if (least > 0) yield demand((text: string) => text.length >= least, tooShort);
  if (maxLen !== undefined) {
    const fits = (text: string): boolean => [...text].length <= Number(maxLen);
    yield demand(fits, `can have at most ${maxLen} characters`);
  }
  if (maxBytes !== undefined) {
    const fits = (text: string): boolean => Buffer.byteLength(text) <= Number(maxBytes);
    yield demand(fits, `can have at most ${maxBytes} bytes`);
  }
}

function* formTests(terms: Terms): Generator<Test> {
  const { prefix, suffix, pattern, wellKnownRegex, in: allowed } = terms;
  if (prefix) yield demand((text: string) => text.startsWith(prefix), `must start with ${prefix}`);
  if (suffix) yield demand((text: string) => text.endsWith(suffix), `must end with ${suffix}`);
  if (allowed) {
    const choices = allowed.map((one) => `"${one}"`).join(', ');
    yield demand((text: string) => allowed.includes(text), `must be one of ${choices}`);
  }
  if (pattern) {
    const form = new RegExp(pattern);
    yield demand((text: string) => form.test(text), `must match ${pattern}`);
  }
  if (wellKnownRegex === undefined) return;
  const { form, title } = HEADER_PARTS[wellKnownRegex];
  if (terms.strict === false)
    yield demand((text: string) => !BREAKS.test(text), 'must have no line break and no NUL');
  else yield demand((text: string) => form.test(text), `is not valid as ${title}`);
}

function* enumTests({ definedOnly, notIn = [] }: Terms, type: protobuf.Enum): Generator<Test> {
  if (definedOnly) yield demand((name: string) => name in type.values, 'has an unknown value');
  for (const barred of notIn.map((id) => type.valuesById[id]))
    yield demand((name: string) => name !== barred, `must not be ${barred}`);
}

function* listTests({ minItems, minPairs, maxItems, unique }: Terms): Generator<Test> {
  const least = Number(minItems ?? minPairs ?? 0);
  const tooFew = least === 1 ? 'must not be empty' : `must have at least ${least} entries`;
  if (least > 0) yield demand((list: object) => Object.keys(list).length >= least, tooFew);
  if (maxItems !== undefined) {
    const fits = (list: unknown[]): boolean => list.length <= Number(maxItems);
    yield demand(fits, `can have at most ${maxItems} entries`);
  }
  if (unique)
    yield demand((list: unknown[]) => new Set(list).size === list.length, 'has an entry twice');
}

function* testsOfTerms(kind: string, terms: Terms, type: unknown): Generator<Test> {
  yield* boundTests(terms, kind === 'duration');
  yield* lengthTests(terms);
  yield* formTests(terms);
  yield* listTests(terms);
  if (type instanceof protobuf.Enum) yield* enumTests(terms, type);
  if (terms.const !== undefined)
    yield demand((flag: boolean) => flag === terms.const, `must be ${terms.const}`);
}

/** `type` is what the field's type has been resolved to. */
export function testsOf(rules: Rules | undefined, type: unknown): Test[] {
  return Object.entries(rules ?? {}).flatMap(([kind, terms = {}]) => {
    const tests = [...testsOfTerms(kind, terms, type)];
    if (!terms.ignoreEmpty) return tests;
    return tests.map((test) => (value: never) => (value ? test(value) : undefined));
  });
}
