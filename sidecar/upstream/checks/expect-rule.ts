// The `expect` rule of a check's script: its options, and its ways to match.
import { Regex } from '../../base/regex.js';
import { lookUp } from '../../base/suggest.js';
import { splitValues, trimBlanks } from '../../http/headers.js';
import type { HttpProbe } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { lowerAscii, parseBounded, parseHex } from '../../rules/sample.js';
import type { CheckStatus } from './health.js';
import { onResponse, parseStatuses, type Text } from './http.js';
import { emptyAt, WAIT, type Outcome, type Run, type Step } from './run.js';

/** The description of a TCP script that has passed. */
export const TCP_SCRIPT = '(tcp-check)';

/** Compiles the formats and expressions of a rule. */
export interface Samples {
  format(text: string): Text;
  integer(expression: string): (run: Run) => number | undefined;
}

interface Match {
  /** A reply that is still coming can change its answer only if this is `payload`. */
  readonly on: 'status' | 'fields' | 'payload';
  test(run: Run): boolean;
  /** Of an exact pattern, which needs no more bytes than that. */
  readonly length?: number;
  /** What a TCP script's reports call it, after a timeout and after a mismatch. */
  readonly titles?: readonly [awaited: string, missed: string];
}

/** Where a rule stands in its script. */
export interface RulePlace {
  readonly number: number;
  comment: string | null;
}

type Matches = Record<string, (words: Words, samples: Samples) => Match>;

function inPayload(
  kind: string,
  compile: (pattern: string, samples: Samples) => (bytes: Buffer, run: Run) => boolean,
): Matches[string] {
  return (words, samples) => {
    const pattern = words.take('the pattern');
    const test = compile(pattern, samples);
    const awaited = kind === 'string' || kind === 'binary' ? `${kind} '${pattern}'` : kind;
    const missed = kind === 'string' ? `'${pattern}'` : `(${kind})`;
    const length = { string: pattern.length, binary: pattern.length / 2 }[kind];
    return {
      on: 'payload',
      length,
      titles: [awaited, missed],
      test: (run) => test(run.open.bytes, run),
    };
  };
}

const TEXT_MATCHES: Matches = {
  string: inPayload('string', (text) => (bytes) => bytes.includes(text, 0, 'latin1')),
  rstring: inPayload('regex', (pattern) => {
    const regex = new Regex(pattern);
    return (bytes) => regex.test(bytes.toString('latin1'));
  }),
  'string-lf': inPayload('log-format string', (pattern, samples) => {
    const text = samples.format(pattern);
    return (bytes, run) => bytes.includes(text(run), 0, 'latin1');
  }),
};

const TCP_MATCHES: Matches = {
  ...TEXT_MATCHES,
  binary: inPayload('binary', (pattern) => {
    const wanted = parseHex(pattern);
    return (bytes) => bytes.includes(wanted);
  }),
  rbinary: inPayload('binary regex', (pattern) => {
    const regex = new Regex(pattern, true);
    return (bytes) => regex.test(bytes.toString('hex'));
  }),
  'binary-lf': inPayload('log-format binary', (pattern, samples) => {
    const text = samples.format(pattern);
    return (bytes, run) => bytes.includes(parseHex(text(run)));
  }),
};

const COMPARISONS: Record<string, (text: string, pattern: string) => boolean> = {
  str: (text, pattern) => text === pattern,
  beg: (text, pattern) => text.startsWith(pattern),
  end: (text, pattern) => text.endsWith(pattern),
  sub: (text, pattern) => text.includes(pattern),
};

/** Null if the words do not go on with this part. */
function takeFieldTest(
  part: 'name' | 'value',
  words: Words,
  samples: Samples,
): ((text: string, run: Run) => boolean) | null {
  const isFormat = words.accept(`${part}-lf`);
  if (!isFormat && !words.accept(part)) return null;
  const method = words.accept('-m') ? words.take('the method') : 'str';
  const pattern = words.take(`the ${part}`);
  if (method === 'reg') {
    if (isFormat) throw new Error('a format cannot be a regular expression');
    const regex = new Regex(pattern, part === 'name');
    return (text) => regex.test(text);
  }
  const compare = lookUp(COMPARISONS, method, 'method');
  const wanted = isFormat ? samples.format(pattern) : () => pattern;
  return (text, run) => compare(text, part === 'name' ? lowerAscii(wanted(run)) : wanted(run));
}

function inFields(valuesOf: (line: string) => string[]): Matches[string] {
  return (words, samples) => {
    const isName = takeFieldTest('name', words, samples);
    if (isName === null) throw new Error('"name" or "name-lf" is missing');
    const isValue = takeFieldTest('value', words, samples) ?? (() => true);
    const test = (run: Run): boolean =>
      (run.open.response?.headers.fields ?? []).some(
        (name, at, fields) =>
          at % 2 === 0 &&
          isName(name, run) &&
          valuesOf(fields[at + 1]).some((value) => isValue(trimBlanks(value), run)),
      );
    return { on: 'fields', test };
  };
}

const HTTP_MATCHES: Matches = {
  ...TEXT_MATCHES,
  status(words) {
    const passes = parseStatuses(words.take('the statuses'));
    return { on: 'status', test: ({ open }) => passes(open.response?.status ?? 0) };
  },
  rstatus(words) {
    const regex = new Regex(words.take('the pattern'));
    return { on: 'status', test: ({ open }) => regex.test(String(open.response?.status)) };
  },
  hdr: inFields(splitValues),
  fhdr: inFields((line) => [line]),
};

interface ExpectTerms {
  readonly place: RulePlace;
  match?: Match;
  negated: boolean;
  /** -1 waits for a match or the end. */
  minBytes: number;
  ok: CheckStatus;
  error?: CheckStatus;
  late?: CheckStatus;
  onSuccess?: Text;
  onError?: Text;
  code?: (run: Run) => number | undefined;
}

function takeStatus(words: Words, choices: readonly CheckStatus[]): CheckStatus {
  const status = words.take('the status').toUpperCase() as CheckStatus;
  if (choices.includes(status)) return status;
  throw new Error(`the status must be one of ${choices.join(', ')}`);
}

function describeMiss({ negated, place }: ExpectTerms, match: Match, run: Run): string {
  const { bytes, response } = run.open;
  if (response === null) {
    if (bytes.length === 0) return emptyAt(place.number);
    const verb = negated ? 'matched unwanted' : 'did not match';
    return `TCPCHK ${verb} content ${match.titles?.[1]} at step ${place.number}`;
  }
  if (match.on !== 'payload') return response.reason;
  if (bytes.length === 0) return 'HTTP content check could not find a response body';
  return negated ? 'HTTP check matched unwanted content' : 'HTTP content check did not match';
}

function judge(terms: ExpectTerms, match: Match, run: Run): Outcome {
  const { bytes, complete, response } = run.open;
  const mayGrow = match.on === 'payload' && !complete;
  const least = Math.min(terms.minBytes, match.length ?? Infinity);
  if (mayGrow && bytes.length < Math.max(least, 1)) return WAIT;
  const matches = match.test(run);
  if (mayGrow && !matches && terms.minBytes < 0) return WAIT;
  const code = terms.code?.(run) ?? response?.status;
  const empty = match.on === 'payload' && bytes.length === 0;
  if (matches !== terms.negated && !empty) {
    const description = terms.onSuccess?.(run) ?? (response === null ? TCP_SCRIPT : '');
    return { status: terms.ok, code, description };
  }
  const status = terms.error ?? (match.on === 'payload' ? 'L7RSP' : 'L7STS');
  const text = terms.onError?.(run) ?? describeMiss(terms, match, run);
  const { comment } = terms.place;
  const description = comment === null ? text : `${text} comment: ${comment}`;
  return { status, code, description, final: true };
}

/** `http` is null in a TCP script. The title says what the step waits for. */
export function compileExpect(
  words: Words,
  samples: Samples,
  http: HttpProbe | null,
  place: RulePlace,
): Step & { title: string } {
  const terms: ExpectTerms = { place, negated: false, minBytes: -1, ok: 'L7OK' };
  const matches = Object.entries(http ? HTTP_MATCHES : TCP_MATCHES).map(([name, take]) => [
    name,
    () => {
      if (terms.match) throw new Error('a rule can have only one pattern');
      terms.match = take(words, samples);
    },
  ]);
  const options: Record<string, () => unknown> = {
    ...Object.fromEntries(matches),
    comment: () => (place.comment = words.take('the comment')),
    'min-recv': () => (terms.minBytes = parseBounded(words.take('the size'), -1, 2 ** 31 - 1)),
    'ok-status': () => (terms.ok = takeStatus(words, ['L7OK', 'L7OKC', 'L6OK', 'L4OK'])),
    'error-status': () =>
      (terms.error = takeStatus(words, ['L7RSP', 'L7STS', 'L7OKC', 'L6RSP', 'L4CON'])),
    'tout-status': () => (terms.late = takeStatus(words, ['L7TOUT', 'L6TOUT', 'L4TOUT'])),
    'on-success': () => (terms.onSuccess = samples.format(words.take('the format'))),
    'on-error': () => (terms.onError = samples.format(words.take('the format'))),
    'status-code': () => (terms.code = samples.integer(words.take('the expression'))),
  };
  while (words.rest().length > 0) {
    const [, marks, name] = /^(!*)(.*)$/s.exec(words.take('')) as string[];
    if (marks.length % 2 === 1) terms.negated = !terms.negated;
    if (name !== '') lookUp(options, name, 'option')();
  }
  const { match } = terms;
  if (match === undefined) throw new Error('the pattern is missing');
  const act = (run: Run): Outcome => judge(terms, match, run);
  return {
    act: http ? onResponse(http, act) : act,
    late: terms.late,
    title: `expect ${match.titles?.[0]}`,
  };
}
