// The matcher form of Envoy's RBAC. Its tree becomes a list of rules, of which the first that matches counts.
import { MATCHER_AUDIT } from '../../filters/access/decisions.js';
import type {
  AccessPolicy,
  AccessRule,
  AccessSource,
  AccessText,
} from '../../model/generated/types.js';
import { allOf, anyOf, not } from './access-rules.js';
import type { Part } from './part.js';
import type { Layer } from './rbac-metadata.js';
import { optional, rangeOf } from './site.js';
import { textMatchOf } from './terms.js';

/** An action, and all that must hold on the way to it. */
interface Leaf {
  readonly conditions: readonly AccessRule[];
  readonly name: string;
  readonly action: 'allow' | 'deny' | 'log';
}

/** Envoy cannot tell what a certificate says where there is no TLS, and denies what depends on that. */
interface Test {
  readonly holds: AccessRule;
  /** It is undecided where any of these matches, and then does not hold. */
  readonly undecided: readonly AccessRule[];
}

type Branch = readonly [test: Test, onMatch: Part];

const ACTIONS: Record<string, Leaf['action']> = { ALLOW: 'allow', DENY: 'deny', LOG: 'log' };
const HEADER_INPUT = 'type.matcher.HttpRequestHeaderMatchInput';

const OF_CERTIFICATE: readonly unknown[] = ['uris', 'dns_names', 'subject'];

const INPUTS: Record<string, AccessSource | undefined> = {
  'matching.common_inputs.network.SourceIPInput': 'client_address',
  'matching.common_inputs.network.SourcePortInput': 'client_port',
  'matching.common_inputs.network.DirectSourceIPInput': 'peer_address',
  'matching.common_inputs.network.DestinationIPInput': 'destination_address',
  'matching.common_inputs.network.DestinationPortInput': 'destination_port',
  'matching.common_inputs.network.ServerNameInput': 'server_name',
  'matching.common_inputs.ssl.UriSanInput': 'uris',
  'matching.common_inputs.ssl.DnsSanInput': 'dns_names',
  'matching.common_inputs.ssl.SubjectInput': 'subject',
};

function configOf(extension: Part, type?: string): Part {
  const config = extension.need('typed_config');
  extension.text('name');
  return type === undefined || config.type === type ? config : config.unsupported();
}

function inputOf(owner: Part, layer: Layer): AccessText {
  const input = configOf(owner.need('input'));
  if (input.type !== HEADER_INPUT || layer.name !== 'http')
    return { source: INPUTS[input.type] ?? input.unsupported() };
  const name = input.text('header_name')?.toLowerCase() ?? '';
  return { source: 'header', name: name === ':authority' ? 'host' : name };
}

function rangesOf(owner: Part, key: string): string[] {
  return optional(owner.parts(key).map(rangeOf)) ?? owner.refuse(key, 'needs at least one');
}

function comparisonOf(single: Part): AccessText {
  if (single.has('value_match')) return { values: [textMatchOf(single.need('value_match'))] };
  const custom = single.part('custom_match') ?? single.unsupported();
  return { ranges: rangesOf(configOf(custom, 'matching.input_matchers.ip.Ip'), 'cidr_ranges') };
}

function testOf(text: AccessText): Test {
  const undecided = OF_CERTIFICATE.includes(text.source) ? [{ tls: false }] : [];
  return { holds: { texts: [text] }, undecided };
}

function negation({ holds, undecided }: Test): Test {
  return { holds: not(anyOf([holds, ...undecided])), undecided };
}

/** The first that does not hold decides. */
function conjunction(tests: readonly Test[]): Test {
  const all = tests.map(({ holds }) => holds);
  const undecided = tests.flatMap((test, index) =>
    test.undecided.map((rule) => allOf([...all.slice(0, index), rule])),
  );
  return { holds: allOf(all), undecided };
}

function disjunction(tests: readonly Test[]): Test {
  const holds = anyOf(tests.map((test) => test.holds));
  const doubts = tests.flatMap(({ undecided }) => undecided);
  return { holds, undecided: doubts.length === 0 ? [] : [allOf([anyOf(doubts), not(holds)])] };
}

function predicateOf(predicate: Part, layer: Layer): Test {
  const single = predicate.part('single_predicate');
  if (single) return testOf({ ...inputOf(single, layer), ...comparisonOf(single) });
  const negated = predicate.part('not_matcher');
  if (negated) return negation(predicateOf(negated, layer));
  const kind = predicate.which('and_matcher', 'or_matcher') ?? predicate.unsupported();
  const members = predicate.need(kind).parts('predicate');
  if (members.length < 2) predicate.refuse(kind, 'needs at least two predicates');
  const tests = members.map((member) => predicateOf(member, layer));
  return kind === 'and_matcher' ? conjunction(tests) : disjunction(tests);
}

/** The narrowest range comes first. An exclusive one counts only for what no narrower one has. */
function rangeBranchesOf(matcher: Part, input: AccessText): Branch[] {
  const entries = matcher.parts('range_matchers').flatMap((entry) => {
    const exclusive = entry.flag('exclusive') === true;
    const onMatch = entry.need('on_match');
    return rangesOf(entry, 'ranges').map((range) => {
      const length = Number(range.slice(range.indexOf('/') + 1));
      return { range, length, exclusive, onMatch };
    });
  });
  entries.sort((one, other) => other.length - one.length);
  const within = (ranges: string[]): Test => testOf({ ...input, ranges });
  return entries.map(({ range, length, exclusive, onMatch }) => {
    const narrower = exclusive ? entries.filter((other) => other.length > length) : [];
    if (narrower.length === 0) return [within([range]), onMatch];
    const outside = negation(within(narrower.map((other) => other.range)));
    return [conjunction([within([range]), outside]), onMatch];
  });
}

function treeBranchesOf(tree: Part, layer: Layer): Branch[] {
  const input = inputOf(tree, layer);
  const custom = tree.part('custom_match');
  if (custom) return rangeBranchesOf(configOf(custom, 'xds.type.matcher.IPMatcher'), input);
  const key = tree.which('exact_match_map', 'prefix_match_map') ?? tree.unsupported();
  const comparison = key === 'exact_match_map' ? 'exact' : 'prefix';
  const longestFirst = [...tree.need(key).entries('map')].sort(
    ([one], [other]) => other.length - one.length,
  );
  return longestFirst.map(([text, onMatch]) => [
    testOf({ ...input, values: [{ [comparison]: text }] }),
    onMatch,
  ]);
}

function branchesOf(matcher: Part, layer: Layer): Branch[] {
  if (matcher.has('matcher_tree')) return treeBranchesOf(matcher.need('matcher_tree'), layer);
  const fields = matcher.part('matcher_list')?.parts('matchers') ?? [];
  return fields.map((field) => [
    predicateOf(field.need('predicate'), layer),
    field.need('on_match'),
  ]);
}

function outcomesOf(onMatch: Part, conditions: readonly AccessRule[], layer: Layer): Leaf[] {
  if (onMatch.has('matcher')) return leavesOf(onMatch.need('matcher'), conditions, layer);
  const action = configOf(onMatch.part('action') ?? onMatch.unsupported(), 'config.rbac.Action');
  const name = action.text('name') ?? action.refuse('name', 'is required');
  return [{ conditions, name, action: action.choose('action', ACTIONS, 'ALLOW') }];
}

/** Where an inner matcher finds nothing, the next branch of the outer one is tried. */
function leavesOf(matcher: Part, conditions: readonly AccessRule[], layer: Layer): Leaf[] {
  const leaves = branchesOf(matcher, layer).flatMap(([{ holds, undecided }, onMatch]): Leaf[] => {
    const outcomes = outcomesOf(onMatch, [...conditions, holds], layer);
    if (undecided.length === 0) return outcomes;
    const inDoubt = [...conditions, anyOf(undecided)];
    return [{ conditions: inDoubt, name: 'none', action: 'deny' }, ...outcomes];
  });
  const otherwise = matcher.part('on_no_match');
  return otherwise ? [...leaves, ...outcomesOf(otherwise, conditions, layer)] : leaves;
}

function ruleOf({ conditions, name }: Leaf): AccessRule {
  return { name, origin: `RBAC action ${name}`, ...allOf(conditions) };
}

/** A LOG action counts only where no earlier action has. */
function auditRulesOf(leaves: readonly Leaf[]): AccessRule[] {
  return leaves.flatMap((leaf, index) => {
    if (leaf.action !== 'log') return [];
    const earlier = leaves.slice(0, index).filter(({ action }) => action !== 'log');
    const exceptions = earlier.map(({ conditions }) => not(allOf(conditions)));
    return [ruleOf({ ...leaf, conditions: [...leaf.conditions, ...exceptions] })];
  });
}

/** The last of them allows or denies. One before it audits, if there are LOG actions. */
export function matcherPoliciesOf(matcher: Part, layer: Layer): AccessPolicy[] {
  const leaves = leavesOf(matcher, [], layer);
  const rules = leaves.map((leaf) => ({
    ...ruleOf(leaf),
    denies: leaf.action === 'deny' || undefined,
  }));
  const decides: AccessPolicy = { action: 'allow', rules: optional(rules) };
  const audited = auditRulesOf(leaves);
  return audited.length === 0
    ? [decides]
    : [{ name: MATCHER_AUDIT, action: 'audit', rules: audited }, decides];
}
