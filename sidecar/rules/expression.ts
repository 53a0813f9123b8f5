// A sample expression: a fetch, and the converters that its sample goes through.
import type { RuleContext, Site } from './context.js';
import { allConverters } from './converters/index.js';
import { allFetches, engineConverters } from './fetches/index.js';
import { mapConverters } from './patterns/keywords.js';
import { captureConverters, captureFetches } from './captures.js';
import { checkArity, KeywordTable, type Fetch, type Read, type ReadAll } from './keyword.js';
import { lackIn } from './phases.js';
import { canCast, type Sample, type SampleType } from './sample.js';
import { withSniffedRequest } from './sniffing.js';
import type { Call } from './syntax.js';
import { tableConverters, tableFetches } from './tables/samples.js';
import { variableConverters, variableFetches } from './variables.js';

export const FETCHES = new KeywordTable(
  'fetch',
  [...allFetches, ...variableFetches, ...captureFetches, ...tableFetches],
  ({ fetches }) => fetches,
);
export const CONVERTERS = new KeywordTable(
  'converter',
  [
    ...allConverters,
    ...variableConverters,
    ...mapConverters,
    ...captureConverters,
    ...engineConverters,
    ...tableConverters,
  ],
  ({ converters }) => converters,
);

export interface Expression {
  readonly type: SampleType;
  readonly one: Read;
  /** Null unless the fetch can have several occurrences. */
  readonly all: ReadAll | null;
}

function checkPhase(fetch: Fetch, name: string, { phase, local }: Site): void {
  if (fetch.local && !local) throw new Error(`only the sidecar's own files can use "${name}"`);
  const lack = lackIn(phase, fetch);
  if (lack !== undefined) throw new Error(`"${name}" ${lack}`);
}

function sniffing({ one, all }: Omit<Expression, 'type'>): Omit<Expression, 'type'> {
  return {
    one: (context) => one(withSniffedRequest(context)),
    all: all && ((context) => all(withSniffedRequest(context))),
  };
}

export function compileExpression([first, ...rest]: readonly Call[], site: Site): Expression {
  const fetch = FETCHES.get(first.name);
  checkArity(fetch, first.args);
  checkPhase(fetch, first.name, site);
  for (const call of [first, ...rest]) site.onCall?.(call);
  const compiled = fetch.compile(first.args, { ...site, keyword: first.name });
  const reads = typeof compiled === 'function' ? { one: compiled, all: null } : compiled;
  const { one, all } = fetch.needsHttp && site.phase === 'content' ? sniffing(reads) : reads;
  let type = fetch.type;
  if (rest.length === 0) return { type, one, all };

  const steps = rest.map(({ name, args }) => {
    const converter = CONVERTERS.get(name);
    checkArity(converter, args);
    if (site.asHaproxy && !canCast(type, converter.input ?? 'any'))
      throw new Error(`"${name}" cannot convert a sample of type ${type}`);
    if (converter.type !== 'same') type = converter.type;
    return converter.compile(args, { ...site, keyword: name });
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
