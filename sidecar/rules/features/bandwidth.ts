// The keywords for bandwidth.
import { parseDuration } from '../../model/duration.js';
import { Outcome, type RuleContext } from '../context.js';
import type { Action, ActionSite } from '../keyword.js';
import { parseSize, toInt } from '../sample.js';
import type { RuleFeature } from './feature.js';

/** A rule has turned on a filter of its listener or cluster, perhaps with other numbers than the filter's. */
export interface Demand {
  readonly owner: string;
  readonly filter: string;
  readonly bytes: number | undefined;
  readonly per: number | undefined;
}

type Amount = (context: RuleContext) => number | undefined;

export function demandsOf({ listener }: RuleContext): WeakMap<RuleContext, Demand[]> {
  return listener.shared.part('bandwidth-demands', () => new WeakMap());
}

function parseTime(text: string): number {
  return Math.ceil(parseDuration(/^\d+$/.test(text) ? `${text}ms` : text));
}

/** A constant, or an expression. One that gives no positive number leaves the filter's own in force. */
function amountOf(text: string, parse: (text: string) => number, site: ActionSite): Amount {
  if (/^\d/.test(text)) {
    const constant = parse(text);
    if (constant === 0) throw new Error('a limit or a period cannot be 0');
    return () => constant;
  }
  const read = site.expression(text);
  return (context) => {
    const amount = Number(toInt(read(context) ?? 0));
    return amount > 0 ? amount : undefined;
  };
}

const setBandwidthLimit: Action = {
  names: ['set-bandwidth-limit'],
  args: 'FILTER [limit SIZE|EXPRESSION] [period TIME|EXPRESSION]',
  summary: 'Turns on a bandwidth filter for this stream. One with no key can take other numbers.',
  phases: ['content', 'response-content', 'request', 'response'],
  compile(words, site) {
    const filter = words.take("the filter's name");
    const { owner = '' } = site;
    let bytes: Amount | undefined;
    let per: Amount | undefined;
    for (;;) {
      if (words.accept('limit')) bytes = amountOf(words.take('the limit'), parseSize, site);
      else if (words.accept('period')) per = amountOf(words.take('the period'), parseTime, site);
      else break;
    }
    return (context) => {
      const demands = demandsOf(context);
      const demand = { owner, filter, bytes: bytes?.(context), per: per?.(context) };
      demands.set(context, [...(demands.get(context) ?? []), demand]);
      return Outcome.Next;
    };
  },
};

export const bandwidth: RuleFeature = { actions: [setBandwidthLimit], fetches: [], converters: [] };
