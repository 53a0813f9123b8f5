// A sample expression: a fetch, and the converters that its sample goes through.
import type { Phase, RuleContext } from './context.js';
import { allConverters } from './converters/index.js';
import { httpFetches } from './fetches/http.js';
import { stateFetches } from './fetches/state.js';
import { checkArity, Registry, type Read, type ReadAll } from './keyword.js';
import type { Sample, SampleType } from './sample.js';
import type { Call } from './syntax.js';
import { variableConverters, variableFetches } from './variables.js';

export const FETCHES = new Registry('fetch', [...httpFetches, ...stateFetches, ...variableFetches]);
export const CONVERTERS = new Registry('converter', [...allConverters, ...variableConverters]);

export interface Expression {
  readonly type: SampleType;
  readonly one: Read;
  /** Null unless the fetch can have several occurrences. */
  readonly all: ReadAll | null;
}

export function compileExpression([first, ...rest]: readonly Call[], phase: Phase): Expression {
  const fetch = FETCHES.get(first.name);
  checkArity(fetch, first.args);
  if (fetch.needsResponse && (phase === 'request' || phase === 'connection'))
    throw new Error(`"${first.name}" needs a response`);
  if (phase === 'connection' && httpFetches.includes(fetch)) {
    throw new Error(`"${first.name}" needs an HTTP message, and there is none here`);
  }
  const compiled = fetch.compile(first.args, phase);
  const { one, all } = typeof compiled === 'function' ? { one: compiled, all: null } : compiled;
  let type = fetch.type;
  if (rest.length === 0) return { type, one, all };

  const steps = rest.map(({ name, args }) => {
    const converter = CONVERTERS.get(name);
    checkArity(converter, args);
    if (converter.type !== 'same') type = converter.type;
    return converter.compile(args);
  });
  const convert = (input: Sample | undefined, context: RuleContext): Sample | undefined => {
    let sample = input;
    for (let i = 0; i < steps.length && sample !== undefined; i++)
      sample = steps[i](sample, context);
    return sample;
  };
  return {
    type,
    one: (context) => convert(one(context), context),
    all: all && ((context) => all(context).flatMap((sample) => convert(sample, context) ?? [])),
  };
}
