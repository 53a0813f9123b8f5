// Captures: pieces of a message, kept for logs and for later rules.
import { isToken, trimBlanks } from '../http/headers.js';
import type { Capture } from '../model/generated/types.js';
import { FieldError, within } from '../model/resource.js';
import { Outcome, type Direction, type RuleContext, type Step } from './context.js';
import { CAPTURED_COOKIES } from './cookie-state.js';
import { directionOf, type Action, type Converter, type Fetch } from './keyword.js';
import { parseBounded, toText, type Sample } from './sample.js';

const MAX_LENGTH = 16_384;
const MAX_SLOTS = 256;
const SHORT: Record<Direction, string> = { request: 'req', response: 'res' };
const DIRECTIONS = Object.keys(SHORT) as Direction[];

/** The slots of one listener. A cluster's rules fill those of whichever listener the stream came by. */
export class CaptureSlots {
  readonly lengths: Record<Direction, number[]> = { request: [], response: [] };
  private readonly takers: Record<Direction, ((context: RuleContext) => void)[]> = {
    request: [],
    response: [],
  };

  constructor(captures: readonly Capture[]) {
    captures.forEach((capture, index) => within(['captures', index], () => this.declare(capture)));
  }

  add(direction: Direction, length: number): number {
    if (this.lengths[direction].length === MAX_SLOTS)
      throw new Error(`there can be at most ${MAX_SLOTS} captures`);
    return this.lengths[direction].push(parseBounded(String(length), 1, MAX_LENGTH)) - 1;
  }

  /** What fills slots from a message as it arrives: no step, or one. */
  steps(direction: Direction): Step[] {
    const takers = this.takers[direction];
    const step: Step = (context) => {
      for (const take of takers) take(context);
      return Outcome.Next;
    };
    return takers.length === 0 ? [] : [step];
  }

  private declare({ length = 0, response, header, cookie }: Capture): void {
    const direction = response ? 'response' : 'request';
    if (cookie !== undefined)
      return this.declareCookie(cookie, parseBounded(String(length), 1, MAX_LENGTH));
    const slot = this.add(direction, length);
    if (header === undefined) return;
    if (!isToken(header)) throw new FieldError(['header'], `"${header}" is not a header name`);
    const name = header.toLowerCase();
    this.takers[direction].push((context) =>
      store(context, direction, slot, context[direction]?.headers.getAll(name).at(-1)),
    );
  }

  private declareCookie(prefix: string, length: number): void {
    for (const direction of DIRECTIONS) {
      this.takers[direction].push((context) => {
        const lines =
          context[direction]?.headers.getAll(direction === 'request' ? 'cookie' : 'set-cookie') ??
          [];
        const pairs = lines.flatMap((line) =>
          line.split(';', direction === 'request' ? undefined : 1),
        );
        const pair = pairs.map(trimBlanks).find((one) => one.startsWith(prefix));
        if (pair !== undefined) {
          const { state } = context;
          const cookies = state.get(CAPTURED_COOKIES) ?? state.set(CAPTURED_COOKIES, {});
          cookies[direction] = pair.slice(0, length);
        }
      });
    }
  }
}

function store(
  context: RuleContext,
  direction: Direction,
  slot: number,
  sample: Sample | undefined,
): void {
  const length = context.captureLengths?.[direction][slot];
  if (sample === undefined || length === undefined) return;
  (context.state.captures ??= { request: [], response: [] })[direction][slot] = toText(
    sample,
  ).slice(0, length);
}

function parseSlot(text: string): number {
  return parseBounded(text, 0, MAX_SLOTS - 1);
}

export const captureAction: Action = {
  names: ['capture'],
  args: 'EXPRESSION len LENGTH|id SLOT',
  summary: 'Keeps a sample, in a new slot of the listener or in one that it has.',
  phases: ['content', 'request', 'response', 'after-response'],
  compile(words, site) {
    const direction = directionOf(site.phase);
    const read = site.expression(words.take('the expression'));
    const fresh = words.accept('len');
    if (!fresh && !words.accept('id')) throw new Error('"len" or "id" is missing');
    const number = words.take('the number');
    const slot = fresh
      ? site.addCapture?.(direction, parseBounded(number, 1, MAX_LENGTH))
      : parseSlot(number);
    if (slot === undefined) throw new Error('only a listener has slots; use "id" here');
    return (context) => {
      const sample = read(context);
      if (sample === undefined && context.wantsMore && context.mayWait) return Outcome.Wait;
      store(context, direction, slot, sample);
      return Outcome.Next;
    };
  },
};

export const captureFetches: Fetch[] = DIRECTIONS.map((direction) => ({
  names: [`capture.${SHORT[direction]}.hdr`],
  args: 'slot',
  type: 'str',
  summary: `What a slot of the ${direction} holds.`,
  compile([text]) {
    const slot = parseSlot(text);
    return ({ state }) => state.captures?.[direction][slot];
  },
}));

export const captureConverters: Converter[] = DIRECTIONS.map((direction) => ({
  names: [`capture-${SHORT[direction]}`],
  args: 'slot',
  type: 'same',
  summary: `Keeps the sample in a slot of the ${direction}, and passes it on.`,
  compile([text], { asHaproxy }) {
    const slot = parseSlot(text);
    return (sample, context) => {
      if (asHaproxy && context.captureLengths?.[direction][slot] === undefined) return undefined;
      store(context, direction, slot, sample);
      return sample;
    };
  },
}));
