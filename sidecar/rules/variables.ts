// Variables: their scopes, and the keywords that read and write them.
import { lookUp } from '../base/suggest.js';
import type { RuleContext } from './context.js';
import type { Variables } from './views.js';
import type { Converter, Fetch, Read } from './keyword.js';
import { toInt, type Sample } from './sample.js';

/** Names come only from configuration, so this bounds what variables can hold. */
const MAX_VALUE_BYTES = 65_536;

type Scope = (context: RuleContext) => Variables | undefined;

const ofStream: Scope = (context) => (context.state.variables ??= new Map());

function isAnswered({ response, mode, attempt }: RuleContext): boolean {
  return response !== null || (mode === 'tcp' && attempt !== null && attempt.connectedAt >= 0);
}

const SCOPES: Record<string, Scope> = {
  proc: ({ listener }) => listener.shared.processVariables,
  sess: ({ session }) => (session.variables ??= new Map()) as Variables,
  txn: ofStream,
  // A health check runs in a context of its own, as a stream does.
  check: ofStream,
  req: (context) => (isAnswered(context) ? undefined : ofStream(context)),
  res: (context) => (isAnswered(context) ? ofStream(context) : undefined),
  // Those of a parent stream, which no stream that runs rules has.
  ...Object.fromEntries(['psess', 'ptxn', 'preq', 'pres'].map((name) => [name, () => undefined])),
};

function scopeOf(name: string): Scope {
  const scope = /^(\w+)\.[\w.]+$/.exec(name)?.[1] ?? '';
  if (Object.hasOwn(SCOPES, scope)) return SCOPES[scope];
  throw new Error(
    `"${name}" is not a variable; its name starts with proc., sess., txn., req. or res.`,
  );
}

/** Those of the variable's scope; undefined while that is closed. */
export function variablesOf(name: string, context: RuleContext): Variables | undefined {
  return scopeOf(name)(context);
}

export function readVariable(name: string): Read {
  const scope = scopeOf(name);
  return (context) => scope(context)?.get(name);
}

/** An argument that is a variable's name, or else a constant for `parse` to read. */
export function constantOrVariable(text: string, parse: (text: string) => Sample): Read {
  if (/^[a-z]+\./.test(text)) return readVariable(text);
  const constant = parse(text);
  return () => constant;
}

type Guard = (old: Sample | undefined, next: Sample) => boolean;

function isInteger(sample: Sample | undefined): sample is number | bigint {
  return typeof sample === 'number' || typeof sample === 'bigint';
}

const isEmpty = (sample: Sample): boolean =>
  sample === '' || (Buffer.isBuffer(sample) && sample.length === 0);

const GUARDS: Record<string, Guard> = {
  ifexists: (old) => old !== undefined,
  ifnotexists: (old) => old === undefined,
  ifset: (old) => old !== undefined,
  ifnotset: (old) => old === undefined,
  ifempty: (_, next) => isEmpty(next),
  ifnotempty: (_, next) => !isEmpty(next),
  ifgt: (old, next) => !isInteger(old) || !isInteger(next) || old > (toInt(next) ?? 0),
  iflt: (old, next) => !isInteger(old) || !isInteger(next) || old < (toInt(next) ?? 0),
};

/** HAProxy makes the variables of the process as it reads the configuration. */
const DECLARED_GUARDS = { ...GUARDS, ifexists: () => true, ifnotexists: () => false };

/** The function says whether it has stored the sample. */
export function writeVariable(
  [name = '', ...conditions]: readonly string[],
  asHaproxy = false,
): (context: RuleContext, sample: Sample) => boolean {
  const scope = scopeOf(name);
  const known = asHaproxy && name.startsWith('proc.') ? DECLARED_GUARDS : GUARDS;
  const guards = conditions.map((condition) => lookUp<Guard>(known, condition, 'condition'));
  return (context, sample) => {
    const variables = scope(context);
    const tooLong =
      (typeof sample === 'string' || Buffer.isBuffer(sample)) && sample.length > MAX_VALUE_BYTES;
    if (tooLong || variables === undefined) return false;
    for (const guard of guards) if (!guard(variables.get(name), sample)) return false;
    variables.set(name, Buffer.isBuffer(sample) ? Buffer.from(sample) : sample);
    return true;
  };
}

export function unsetVariable(name = ''): (context: RuleContext) => void {
  const scope = scopeOf(name);
  return (context) => void scope(context)?.delete(name);
}

export const variableFetches: Fetch[] = [
  {
    names: ['var'],
    args: 'name[,default]',
    type: 'any',
    summary: "A variable's value.",
    standalone: true,
    compile([name, fallback], { asHaproxy }) {
      const read = readVariable(name);
      const scope = scopeOf(name);
      // HAProxy gives no default either for a variable whose scope is closed.
      if (asHaproxy && fallback !== undefined)
        return (context) => scope(context) && (read(context) ?? fallback);
      return (context) => read(context) ?? fallback;
    },
  },
];

export const variableConverters: Converter[] = [
  {
    names: ['unset-var'],
    args: 'name',
    type: 'same',
    summary: 'Removes a variable, and passes the sample on.',
    compile([name]) {
      const unset = unsetVariable(name);
      return (sample, context) => {
        unset(context);
        return sample;
      };
    },
  },
  {
    names: ['set-var'],
    args: 'name[,condition][,condition][,condition][,condition]',
    type: 'same',
    summary: 'Stores the sample in a variable, and passes it on.',
    compile(args, { asHaproxy }) {
      const write = writeVariable(args, asHaproxy);
      return (sample, context) => (write(context, sample) || !asHaproxy ? sample : undefined);
    },
  },
];
