// Envoy's CORS filter.
import type * as spec from '../../model/generated/types.js';
import { compileMatch } from '../../net/text-match.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { textMatchOf } from './terms.js';

/** In Envoy, a matcher that takes the text "*" takes every origin. */
function originOf(matcher: Part): spec.TextMatch {
  const match = textMatchOf(matcher);
  return compileMatch(matcher.path, match)('*') ? { exact: '*' } : match;
}

/** Each field comes from the nearest of the policies that has it. */
export function corsOf(policies: readonly Part[]): spec.Cors | null {
  const nearest = <T>(read: (policy: Part) => T | undefined): T | undefined =>
    policies.map(read).find((value) => value !== undefined);
  const flag = (key: string): boolean | undefined => nearest((policy) => policy.flag(key));
  const text = (key: string): string | undefined => nearest((policy) => policy.text(key));
  const origins = nearest((policy) =>
    optional(policy.parts('allow_origin_string_match').map(originOf)),
  );
  const [share] = policies.map((policy) => percentOf(policy.part('filter_enabled'), 100));
  for (const policy of policies) {
    policy.requireRead();
    policy.ignore('shadow_enabled');
  }
  const cors = {
    origins,
    texts: {
      methods: text('allow_methods'),
      headers: text('allow_headers'),
      exposeHeaders: text('expose_headers'),
      maxAge: text('max_age'),
    },
    credentials: flag('allow_credentials'),
    privateNetwork: flag('allow_private_network_access'),
    forwardOtherPreflights: flag('forward_not_matching_preflights') ?? true,
  };
  const acts = origins !== undefined || !cors.forwardOtherPreflights;
  return share > 0 && acts ? cors : null;
}
