// Envoy's internal redirects.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 100;
const ACTIONS = { PASS_THROUGH_INTERNAL_REDIRECT: false, HANDLE_INTERNAL_REDIRECT: true };

function mostOf(owner: Part): number {
  return Math.min(owner.number('max_internal_redirects') ?? 1, MAX_REDIRECTS);
}

/** As Envoy does, it passes over a status that is no redirect. */
function policyOf(policy: Part): spec.InternalRedirect | undefined {
  const statuses = policy.raw<number[]>('redirect_response_codes') ?? [302];
  const redirect = {
    statuses: optional(statuses.filter((status) => REDIRECTS.includes(status))),
    maxRedirects: mostOf(policy),
    crossScheme: policy.flag('allow_cross_scheme_redirect'),
    copiedHeaders: optional(policy.texts('response_headers_to_copy')),
  };
  return redirect.statuses && redirect;
}

/** `normalization` is the manager's. */
export function redirectFilterOf(
  action: Part,
  normalization: spec.Normalization,
): spec.Filter | undefined {
  const isOlder = action.choose(
    'internal_redirect_action',
    ACTIONS,
    'PASS_THROUGH_INTERNAL_REDIRECT',
  );
  const older = { maxRedirects: mostOf(action) };
  const policy = action.part('internal_redirect_policy');
  if (policy === undefined && !isOlder) return undefined;
  const redirect = policy === undefined ? older : policyOf(policy);
  if (redirect === undefined) return undefined;
  return {
    internalRedirect: { ...redirect, normalization, originalUrlHeader: 'x-envoy-original-url' },
  };
}
