// The keywords for caches. They and the cache filters leave each other marks on the stream.
import { Outcome, type RuleContext } from '../context.js';
import { fromBytes } from '../fetches/define.js';
import type { Words } from '../keyword.js';
import { Slot } from '../slot.js';
import type { RuleFeature } from './feature.js';

export class CacheMarks {
  /** The stores that `cache-use` has named. */
  readonly wanted = new Set<string>();
  /** By store: begins to store the response as it is now. */
  readonly storers = new Map<string, () => void>();
  /** The store that has answered. */
  hit: string | undefined = undefined;
}

const MARKS = new Slot<CacheMarks>();

export function cacheMarksOf({ state }: RuleContext): CacheMarks {
  return state.get(MARKS) ?? state.set(MARKS, new CacheMarks());
}

export const cache: RuleFeature = {
  actions: [
    {
      names: ['cache-use'],
      args: 'STORE',
      summary: 'Lets the cache filter of that store, which has `by_rules`, answer the request.',
      phases: ['request'],
      compile(words: Words) {
        const store = fromBytes(words.take('the cache'));
        return (context) => {
          cacheMarksOf(context).wanted.add(store);
          return Outcome.Next;
        };
      },
    },
    {
      names: ['cache-store'],
      args: 'STORE',
      summary: 'Lets that filter store the response, with its fields as they are now.',
      phases: ['response'],
      compile(words: Words) {
        const store = fromBytes(words.take('the cache'));
        return ({ state }) => {
          const beginStoring = state.get(MARKS)?.storers.get(store);
          beginStoring?.();
          return Outcome.Next;
        };
      },
    },
  ],
  fetches: [
    {
      names: ['res.cache_hit'],
      args: '',
      type: 'bool',
      summary: 'Whether the response is from a cache.',
      needsResponse: true,
      compile: () => (context) => context.state.get(MARKS)?.hit !== undefined,
    },
    {
      names: ['res.cache_name'],
      args: '',
      type: 'str',
      summary: 'The store that the response is from.',
      needsResponse: true,
      compile: () => (context) => context.state.get(MARKS)?.hit,
    },
  ],
  converters: [],
};
