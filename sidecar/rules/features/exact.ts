// Keywords that give a field or a parameter as Envoy's matchers see it.
import type { RuleContext } from '../context.js';
import type { Read, ReadAll } from '../keyword.js';
import { toText } from '../sample.js';
import type { RuleFeature } from './feature.js';

export const exact: RuleFeature = {
  actions: [],
  fetches: [
    {
      names: ['req.fhdr_or_empty'],
      args: 'name',
      type: 'str',
      summary: 'One whole line of a header of a request. An absent header is one empty line.',
      needsHttp: true,
      compile([given]: readonly string[]): { one: Read; all: ReadAll } {
        const name = given.toLowerCase();
        const all = ({ request }: RuleContext): string[] =>
          request?.headers.has(name) ? request.headers.getAll(name) : [''];
        return { all, one: (context) => all(context).at(-1) };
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
