// Rule sets that stand in a list of filters.
import type { Rules } from '../model/generated/types.js';
import { Outcome, type Phase, type Step } from '../rules/context.js';
import { RulesFilter } from '../stream/rules-filter.js';
import type { Stream } from '../stream/stream.js';
import type { FilterKind } from './kind.js';

export const create: FilterKind<Rules> = (spec, site) => {
  const setOf = (key: keyof Rules, phase: Phase): Step[] =>
    spec[key] === undefined ? [] : [site.rules(key, spec[key], phase)];
  const hooks = new RulesFilter({
    request: setOf('httpRequest', 'request'),
    response: setOf('httpResponse', 'response'),
    afterResponse: setOf('httpAfterResponse', 'after-response')[0] ?? (() => Outcome.Next),
  });
  return {
    name: site.name,
    explains: true,
    attach: (stream: Stream) => (stream.mode === 'http' ? hooks : null),
  };
};
