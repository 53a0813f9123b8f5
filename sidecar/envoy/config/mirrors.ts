// Envoy's policies for copying requests to other clusters.
import type { HeaderEdit, Mirror, Route } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { nameOf, optional, percentOf } from './site.js';

/** Envoy sends a copy as a request of its own, from inside. */
const AS_OWN_REQUEST: readonly HeaderEdit[] = [
  { name: 'x-envoy-internal', value: 'true' },
  {
    name: 'x-forwarded-for',
    action: 'append',
    envoyFormat: '%DOWNSTREAM_LOCAL_ADDRESS_WITHOUT_PORT%',
  },
];

function mirrorOf(policy: Part): Mirror {
  const clusterHeader = policy.text('cluster_header');
  const host = policy.text('host_rewrite_literal');
  const keepsHost = policy.flag('disable_shadow_host_suffix_append');
  return {
    cluster: clusterHeader ? undefined : nameOf(policy.text('cluster') ?? policy.unsupported()),
    clusterHeader,
    percent: percentOf(policy.part('runtime_fraction'), 100),
    hostSuffix: keepsHost || host ? undefined : '-shadow',
    requestHeaders: host ? [{ name: 'host', value: host }] : undefined,
  };
}

export function mirrorsOf(owner: Part): Mirror[] | undefined {
  return optional(owner.parts('request_mirror_policies').map(mirrorOf));
}

/** With the fields that the route's own first attempt gets. `quiet` leaves out that of the timeout. */
export function withRouterFields(mirror: Mirror, route: Route, quiet: boolean): Mirror {
  const edits = [...(mirror.requestHeaders ?? []), ...AS_OWN_REQUEST];
  const timeout = route.timeouts?.response;
  if (route.attemptHeader) edits.push({ name: route.attemptHeader, value: '1' });
  if (timeout && !quiet)
    edits.push({ name: 'x-envoy-expected-rq-timeout-ms', value: String(Math.round(timeout)) });
  return { ...mirror, requestHeaders: edits };
}
