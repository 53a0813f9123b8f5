// Envoy's CORS filter.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional, percentOf } from './site.js';
import { textMatchOf } from './terms.js';

/** Each field comes from the nearest of the policies that has it. */
export function corsOf(policies: readonly Part[]): spec.Cors | null {
  const nearest = <T>(read: (policy: Part) => T | undefined): T | undefined =>
    policies.map(read).find((value) => value !== undefined);
  const flag = (key: string): boolean | undefined => nearest((policy) => policy.flag(key));
  const list = (key: string): string[] | undefined =>
    nearest((policy) => policy.text(key))
      ?.split(',')
      .map((one) => one.trim());
  const age = nearest((policy) => policy.text('max_age'));
  const origins = nearest((policy) =>
    optional(policy.parts('allow_origin_string_match').map(textMatchOf)),
  );
  const [share] = policies.map((policy) => percentOf(policy.part('filter_enabled'), 100));
  for (const policy of policies) policy.ignore('shadow_enabled');
  const cors = {
    origins: origins?.map((match) =>
      match.regex === '\\*' || match.prefix === '*' ? { exact: '*' } : match,
    ),
    methods: list('allow_methods'),
    headers: list('allow_headers'),
    exposeHeaders: list('expose_headers'),
    credentials: flag('allow_credentials'),
    maxAge: age === undefined ? undefined : 1000 * Number(age),
    privateNetwork: flag('allow_private_network_access'),
    forwardOtherPreflights: flag('forward_not_matching_preflights') ?? true,
  };
  return share > 0 && origins !== undefined ? cors : null;
}
