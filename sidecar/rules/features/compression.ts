// The keywords for compression.
import type { RuleContext } from '../context.js';
import type { RuleFeature } from './feature.js';

/** The content coding that a filter has given to each stream's response. */
export function codingsOf({ listener }: RuleContext): WeakMap<RuleContext, string> {
  return listener.shared.part('response-codings', () => new WeakMap());
}

export const compression: RuleFeature = {
  actions: [],
  fetches: [
    {
      names: ['res.comp'],
      args: '',
      type: 'bool',
      summary: 'Whether a compression filter has taken the response.',
      needsResponse: true,
      compile: () => (context) => codingsOf(context).has(context),
    },
    {
      names: ['res.comp_algo'],
      args: '',
      type: 'str',
      summary: 'The content coding that a compression filter has given to the response.',
      needsResponse: true,
      compile: () => (context) => codingsOf(context).get(context),
    },
  ],
  converters: [],
};
