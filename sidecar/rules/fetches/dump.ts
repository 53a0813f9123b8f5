// The fetch that lists variables, for finding faults in rules.
import { lookUp } from '../../base/suggest.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import type { Sample } from '../sample.js';
import { readVariable } from '../variables.js';

const MAX_DUMP_BYTES = 16_384;

type Store = (context: RuleContext) => ReadonlyMap<string, unknown> | null;

const ofStream: Store = ({ state }) => state.variables;
const STORES: Record<string, Store> = {
  sess: ({ session }) => session.variables,
  txn: ofStream,
  req: ofStream,
  res: ofStream,
  proc: ({ listener }) => listener.shared.processVariables,
};

const ESCAPES: Record<string, string> = { '\r': 'r', '\n': 'n', '\b': 'b', '\0': '0' };

function describe(sample: Sample, asHaproxy = false): string {
  if (Buffer.isBuffer(sample)) {
    // HAProxy's manual has the x, and HAProxy itself has not.
    return asHaproxy ? sample.toString('hex').toUpperCase() : `x${sample.toString('hex')}`;
  }
  if (typeof sample !== 'string') return String(sample);
  return `"${sample.replace(/["\\\r\n\b\0]/g, (mark) => `\\${ESCAPES[mark] ?? mark}`)}"`;
}

export const dumpFetch: Fetch = {
  names: ['dump_all_vars'],
  args: '[scope][,prefix][,delimiter]',
  type: 'str',
  summary: 'The variables of one scope or of all, as `name=value`. No sample beyond 16 KiB.',
  compile([only = '', prefix = '', delimiter = ', '], { asHaproxy }) {
    const scopes = (only === '' ? Object.keys(STORES) : [only]).map((scope) => ({
      start: `${scope}.${prefix}`,
      store: lookUp(STORES, scope, 'scope'),
    }));
    return (context) => {
      const names = scopes.flatMap(({ start, store }) =>
        [...(store(context)?.keys() ?? [])].filter((name) => name.startsWith(start)),
      );
      const items = names.flatMap((name) => {
        const sample = readVariable(name)(context);
        return sample === undefined ? [] : `${name}=${describe(sample, asHaproxy)}`;
      });
      const text = items.join(delimiter);
      return text.length > MAX_DUMP_BYTES ? undefined : text;
    };
  },
};
