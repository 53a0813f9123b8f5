// Envoy's dynamic metadata, as far as its filters would have written it.
import { DECISIONS, MATCHER_AUDIT, TOKENS, type AccessDecision } from './access/decisions.js';
import { Slot } from '../rules/slot.js';
import type { Exchange } from '../stream/exchange.js';
import { SUBSET_VALUES } from '../stream/subset.js';

export type Struct = Record<string, unknown>;

/** What scripts and services have set, by namespace, and about how many bytes the scripts have written. */
export const WRITTEN_METADATA = new Slot<{ namespaces: Map<string, Struct>; bytes: number }>();

function accessMetadata({ ruleState }: Exchange, ofConnection: boolean): Struct | undefined {
  const struct: Struct = {};
  for (const decision of ruleState?.get(DECISIONS) ?? []) {
    if (decision.ofConnection !== ofConnection || decision.policy === MATCHER_AUDIT) continue;
    const prefix = decision.policy + (decision.dryRun ? 'shadow' : 'enforced');
    // Envoy selects with shadow rules that deny.
    const allowed = decision.action === 'select' ? decision.rule === null : decision.allowed;
    struct[`${prefix}_engine_result`] = allowed ? 'allowed' : 'denied';
    if (decision.rule !== null) struct[`${prefix}_effective_policy_id`] = decision.rule.name;
  }
  return Object.keys(struct).length > 0 ? struct : undefined;
}

const NAMESPACES: Record<string, ((stream: Exchange) => Struct | undefined) | undefined> = {
  'envoy.filters.http.rbac': (stream) => accessMetadata(stream, false),
  'envoy.filters.network.rbac': (stream) => accessMetadata(stream, true),
  'envoy.filters.http.jwt_authn'({ ruleState }) {
    const tokens = ruleState?.get(TOKENS);
    return tokens && Object.fromEntries(tokens);
  },
  'envoy.common'({ ruleState, request }) {
    // A request does not see what has been written for its connection.
    const isOwn = ({ action, dryRun, ofConnection }: AccessDecision): boolean =>
      action === 'audit' && !dryRun && (request === null || !ofConnection);
    const last = ruleState?.get(DECISIONS)?.findLast(isOwn);
    return last && { access_log_hint: last.rule !== null };
  },
};

/** Each of its keys replaces the one that the namespace has. */
export function mergeMetadata({ state }: Exchange, namespace: string, struct: Struct): void {
  const { namespaces } =
    state.get(WRITTEN_METADATA) ?? state.set(WRITTEN_METADATA, { namespaces: new Map(), bytes: 0 });
  const merged = Object.assign(namespaces.get(namespace) ?? Object.create(null), struct);
  namespaces.set(namespace, merged);
  if (namespace === 'envoy.lb') state.set(SUBSET_VALUES, merged);
}

/** By the name of each filter that has written some. */
export function allMetadata(stream: Exchange): Map<string, unknown> {
  const written = stream.ruleState?.get(WRITTEN_METADATA)?.namespaces.keys() ?? [];
  const all = new Map<string, unknown>();
  for (const namespace of [...Object.keys(NAMESPACES), ...written]) {
    const struct = metadataAt(stream, [namespace]);
    if (struct !== undefined) all.set(namespace, struct);
  }
  return all;
}

/** `path` is a filter's name and then keys within its metadata. Undefined if there is nothing there. */
export function metadataAt(stream: Exchange, [namespace, ...keys]: readonly string[]): unknown {
  let value: unknown = Object.hasOwn(NAMESPACES, namespace)
    ? NAMESPACES[namespace]?.(stream)
    : undefined;
  const written = stream.ruleState?.get(WRITTEN_METADATA)?.namespaces.get(namespace);
  if (written !== undefined) value = { ...(value as Struct | undefined), ...written };
  for (const key of keys) {
    if (typeof value !== 'object' || value === null || !Object.hasOwn(value, key)) return undefined;
    value = (value as Struct)[key];
  }
  return value ?? undefined;
}
