// Keywords that give a field or a parameter one value, as Envoy's matchers see it.
import { toText } from '../sample.js';
import type { RuleFeature } from './feature.js';

export const exact: RuleFeature = {
  actions: [],
  fetches: [
    {
      names: ['req.joined_hdr'],
      args: 'name[,empty]',
      type: 'str',
      summary:
        'All the lines of a request header, joined by commas. With "empty", an absent one is empty text.',
      needsHttp: true,
      compile([given, fallback]: readonly string[]) {
        if (![undefined, 'empty'].includes(fallback))
          throw new Error('the second argument can be only "empty"');
        const name = given.toLowerCase();
        return ({ request }) =>
          fallback !== undefined || request?.headers.has(name)
            ? request?.headers.getAll(name).join(',')
            : undefined;
      },
    },
  ],
  converters: [
    {
      names: ['first_param'],
      args: 'name',
      type: 'str',
      summary:
        'The value of the first parameter of that name in a query, not decoded; empty if it has none.',
      compile:
        ([name]) =>
        (sample) =>
          toText(sample)
            .split('&')
            .find((pair) => pair === name || pair.startsWith(`${name}=`))
            ?.slice(name.length + 1),
    },
  ],
};
