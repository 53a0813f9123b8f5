// Envoy's matchers of dynamic metadata, as conditions on what our filters establish in its place.
import type { AccessClaim, AccessRule, TextMatch } from '../../model/generated/types.js';
import { CUSTOM_PREFIX } from '../istio/policy-names.js';
import { anyOf, NEVER, not } from './access-rules.js';
import type { Part } from './part.js';
import { textMatchOf } from './terms.js';

/** The list of filters that a matcher stands in. */
export interface Layer {
  readonly name: 'http' | 'network';
  /** It may have a filter that Envoy would run and we pass over, which could have written any metadata. */
  readonly skipsFilters: boolean;
}

const TOKENS = 'envoy.filters.http.jwt_authn';
/** Other shadow rules may have been passed over, so nothing can depend on them. */
const SHADOW_RULE = `${CUSTOM_PREFIX}shadow_effective_policy_id`;
/** Envoy writes under these names with no filter that we lack, and no policy here can read it. */
const NOT_KEPT =
  /^envoy\.(common|lb|filters\.(listener\..*|(http|network)\.(ext_authz|ratelimit)))$/;

interface Accepted {
  /** For the value itself, and for a member of a list. */
  readonly single: TextMatch[];
  readonly member: TextMatch[];
  readonly others: AccessClaim[];
}

function gather(value: Part, into: Accepted, shape: 'single' | 'list'): void {
  if (value.has('string_match')) {
    const texts = shape === 'single' ? into.single : into.member;
    texts.push(textMatchOf(value.need('string_match')));
  } else if (value.has('or_match')) {
    for (const one of value.need('or_match').parts('value_matchers')) gather(one, into, shape);
  } else if (value.has('bool_match')) {
    into.others.push({ is: value.flag('bool_match'), shape });
  } else if (shape === 'single' && value.has('list_match')) {
    gather(value.need('list_match').need('one_of'), into, 'list');
  } else if (shape === 'single' && value.has('present_match')) {
    if (value.flag('present_match')) into.others.push({});
  } else {
    value.unsupported();
  }
}

function claimRule(matcher: Part, [tokenName, name, ...rest]: readonly string[]): AccessRule {
  if (name === undefined) matcher.refuse('path', 'must name a claim');
  const accepted: Accepted = { single: [], member: [], others: [] };
  gather(matcher.need('value'), accepted, 'single');
  const { single, member, others } = accepted;
  const byShape: AccessClaim[] =
    JSON.stringify(single) === JSON.stringify(member)
      ? [{ values: single }]
      : [
          { values: single, shape: 'single' },
          { values: member, shape: 'list' },
        ];
  const place = { name, nested: rest.length > 0 ? rest : undefined, tokenName };
  const claims = [...byShape.filter(({ values }) => values?.length), ...others];
  return anyOf(claims.map((claim) => ({ claims: [{ ...place, ...claim }] })));
}

function selectionRule(matcher: Part, [key, ...rest]: readonly string[]): AccessRule {
  if (key !== SHADOW_RULE || rest.length > 0)
    matcher.refuse('path', `is supported only for ${SHADOW_RULE}`);
  const value = matcher.need('value');
  const policy = CUSTOM_PREFIX;
  if (value.flag('present_match')) return { selected: [{ policy }] };
  const rule = textMatchOf(value.part('string_match') ?? value.unsupported());
  return { selected: [{ policy, rule }] };
}

function plainRule(matcher: Part, layer: Layer): AccessRule {
  const filter = matcher.text('filter') ?? '';
  const path = matcher.parts('path').map((segment) => segment.text('key') ?? '');
  if (filter === TOKENS && layer.name === 'http') return claimRule(matcher, path);
  if (filter === `envoy.filters.${layer.name}.rbac`) return selectionRule(matcher, path);
  if (layer.skipsFilters || NOT_KEPT.test(filter))
    matcher.refuse('filter', `the metadata of "${filter}" is not supported`);
  // No filter here writes under that name, so Envoy would find nothing either.
  matcher.need('value').skip();
  return NEVER;
}

export function metadataRule(matcher: Part, layer: Layer): AccessRule {
  const rule = plainRule(matcher, layer);
  return matcher.flag('invert') ? not(rule) : rule;
}
