// Envoy's RBAC filters, for HTTP and for connections, as access policies.
import type * as spec from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { compileMatch } from '../../net/text-match.js';
import { CUSTOM_PREFIX, originOfRule, PEER_PRINCIPAL } from '../istio/policy-names.js';
import { allOf, ALWAYS, anyOf, NEVER, not } from './access-rules.js';
import type { Part } from './part.js';
import { matcherPoliciesOf } from './rbac-matcher.js';
import { metadataRule, type Layer } from './rbac-metadata.js';
import { optional, rangeOf } from './site.js';
import { headerTextOf, textMatchOf } from './terms.js';

const ACTIONS: Record<string, spec.AccessAction> = { ALLOW: 'allow', DENY: 'deny', LOG: 'audit' };
const NAMELESS: spec.AccessRule = { tls: true, none: [{ principals: [{ regex: '.+' }] }] };
const URI_TEMPLATE = 'path.match.uri_template.UriTemplateMatchConfig';

/** Envoy's ranges stop short of their end. */
function integersOf(range: Part): spec.IntegerRange | null {
  const [from, to] = [range.number('start') ?? 0, (range.number('end') ?? 0) - 1];
  return from <= to ? { from, to } : null;
}

function valueRule(name: string, text: spec.TextMatch | null, range?: Part): spec.AccessRule {
  if (text === null) {
    const integers = integersOf(range as Part);
    return integers === null ? NEVER : { headers: [{ name, range: integers }] };
  }
  const isMethod = name === ':method' && !text.ignoreCase && /^[A-Z]+$/.test(text.exact ?? '');
  return isMethod ? { methods: [text.exact as string] } : { headers: [{ name, values: [text] }] };
}

/** An absent header fails any comparison, inverted or not, unless it is to be taken as empty. */
function headerRule(matcher: Part): spec.AccessRule {
  const given = matcher.text('name')?.toLowerCase() ?? '';
  const name = given === ':authority' ? 'host' : given;
  const present: spec.AccessRule = { headers: [{ name }] };
  const [text, range] = [headerTextOf(matcher), matcher.part('range_match')];
  const inverts = matcher.flag('invert_match') === true;
  const missingIsEmpty = matcher.flag('treat_missing_header_as_empty') === true;
  if (text === null && range === undefined) {
    const found = missingIsEmpty ? ALWAYS : present;
    return (matcher.flag('present_match') ?? true) === inverts ? not(found) : found;
  }
  const matches = valueRule(name, text, range);
  const rule = inverts ? allOf([present, not(matches)]) : matches;
  if (!missingIsEmpty) return rule;
  const emptyMatches = text !== null && compileMatch(matcher.path, text)('');
  return emptyMatches === inverts ? rule : anyOf([rule, not(present)]);
}

function templateRule(extension: Part): spec.AccessRule {
  const config = extension.need('typed_config');
  extension.text('name');
  if (config.type !== URI_TEMPLATE) config.unsupported();
  return { pathTemplates: [config.text('path_template') ?? ''] };
}

function filterStateRule(matcher: Part): spec.AccessRule {
  matcher.only('key', PEER_PRINCIPAL);
  return { uris: [textMatchOf(matcher.part('string_match') ?? matcher.unsupported())] };
}

function sourcedRule(sourced: Part, layer: Layer): spec.AccessRule {
  sourced.only('metadata_source', 'DYNAMIC');
  return metadataRule(sourced.need('metadata_matcher'), layer);
}

type Alternatives = Record<string, (part: Part, layer: Layer) => spec.AccessRule>;

/** By the field of a permission or a principal. */
const ON_ANY_LAYER: Alternatives = {
  and_rules: (set, layer) => allOf(rulesOf(set.parts('rules'), layer)),
  and_ids: (set, layer) => allOf(rulesOf(set.parts('ids'), layer)),
  or_rules: (set, layer) => anyOf(rulesOf(set.parts('rules'), layer)),
  or_ids: (set, layer) => anyOf(rulesOf(set.parts('ids'), layer)),
  not_rule: (inner, layer) => not(ruleOf(inner, layer)),
  not_id: (inner, layer) => not(ruleOf(inner, layer)),
  destination_ip: (range) => ({ destinationRanges: [rangeOf(range)] }),
  source_ip: (range) => ({ sourceRanges: [rangeOf(range)] }),
  direct_remote_ip: (range) => ({ peerRanges: [rangeOf(range)] }),
  remote_ip: (range, layer) => ({
    [layer.name === 'http' ? 'clientRanges' : 'sourceRanges']: [rangeOf(range)],
  }),
  destination_port_range(range) {
    const ports = integersOf(range);
    return ports === null ? NEVER : { portRanges: [ports] };
  },
  requested_server_name: (match) => ({ serverNames: [textMatchOf(match)] }),
  authenticated(client) {
    const name = client.part('principal_name');
    if (name === undefined) return { tls: true };
    const match = textMatchOf(name);
    const named = { principals: [match] };
    // To Envoy, a client of TLS that has no certificate has the empty name.
    return compileMatch(name.path, match)('') ? anyOf([named, NAMELESS]) : named;
  },
  filter_state: filterStateRule,
  metadata: metadataRule,
  sourced_metadata: sourcedRule,
};

const ON_HTTP: Alternatives = {
  ...ON_ANY_LAYER,
  header: headerRule,
  url_path: (path) => ({ paths: [textMatchOf(path.need('path'))] }),
  uri_template: templateRule,
};

/** Of a permission or a principal. */
function ruleOf(part: Part, layer: Layer): spec.AccessRule {
  if (part.flag('any')) return ALWAYS;
  const port = part.number('destination_port');
  if (port !== undefined) return { ports: [port] };
  const alternatives = layer.name === 'http' ? ON_HTTP : ON_ANY_LAYER;
  const field = part.which(...Object.keys(alternatives)) ?? part.unsupported();
  return alternatives[field](part.need(field), layer);
}

function rulesOf(parts: readonly Part[], layer: Layer): spec.AccessRule[] {
  return parts.map((part) => ruleOf(part, layer));
}

function policyOf(rbac: Part, layer: Layer): spec.AccessPolicy {
  // Envoy reports the first by name of those that match.
  const named = [...rbac.entries('policies')].sort(([one], [other]) => (one < other ? -1 : 1));
  const rules = named.map(([name, policy]) => {
    const sides = ['principals', 'permissions'].map((key) => rulesOf(policy.parts(key), layer));
    const origin = originOfRule(name) ?? `RBAC policy ${name}`;
    return { name, origin, ...allOf(sides.map(anyOf)) };
  });
  return { action: rbac.choose('action', ACTIONS, 'ALLOW'), rules: optional(rules) };
}

/** Of `rules` or `matcher`, or of their shadows. The last of them allows or denies. */
function policiesOf(filter: Part, key: string, layer: Layer): spec.AccessPolicy[] {
  const given = filter.need(key);
  return key.endsWith('matcher') ? matcherPoliciesOf(given, layer) : [policyOf(given, layer)];
}

/** For rules that only report. If they cannot be translated they are passed over, with a notice. */
function reportingPolicyOf(filter: Part, key: string, layer: Layer): spec.AccessPolicy[] {
  try {
    const policies = policiesOf(filter, key, layer);
    filter.need(key).finish();
    return policies.slice(-1);
  } catch (error) {
    if (!(error instanceof FieldError)) throw error;
    filter.ignore(key);
    return [];
  }
}

function shadowOf(filter: Part, layer: Layer, usual: Part): spec.AccessPolicy[] {
  const name = filter.text('shadow_rules_stat_prefix') ?? usual.text('shadow_rules_stat_prefix');
  const key = filter.which('shadow_matcher', 'shadow_rules');
  if (key === undefined) return [];
  if (name === CUSTOM_PREFIX) {
    if (key === 'shadow_matcher') filter.refuse(key);
    return [{ ...policyOf(filter.need(key), layer), name, action: 'select', dryRun: true }];
  }
  if (key === 'shadow_matcher') filter.ignore('shadow_rules');
  return reportingPolicyOf(filter, key, layer).map((policy) => ({ ...policy, name, dryRun: true }));
}

function enforcedOf(filter: Part, layer: Layer, usual: Part): spec.AccessPolicy[] {
  const name = filter.text('rules_stat_prefix') ?? usual.text('rules_stat_prefix');
  const key = filter.which('matcher', 'rules');
  if (key === undefined) return [];
  if (key === 'matcher') filter.ignore('rules');
  const audits = filter.raw<{ action?: string }>(key)?.action === 'LOG';
  const policies = audits ? reportingPolicyOf(filter, key, layer) : policiesOf(filter, key, layer);
  return policies.map((policy) => ({ name, ...policy }));
}

/**
 * Undefined if it has no rules, and so lets everything pass. `scope` begins the names of its statistics, and a route's
 * settings take the prefixes that they lack from `usual`.
 */
export function accessOf(
  filter: Part | undefined,
  layer: Layer,
  scope: string,
  usual = filter,
): spec.Access | undefined {
  if (filter === undefined || usual === undefined) return undefined;
  const policies = [...shadowOf(filter, layer, usual), ...enforcedOf(filter, layer, usual)];
  if (policies.length === 0) return undefined;
  const statPrefix = `${scope.replace(/\.$/, '').replaceAll(':', '_')}.rbac`;
  return layer.name === 'http'
    ? { policies, statPrefix, denialText: 'RBAC: access denied' }
    : { policies, statPrefix, connections: true };
}
