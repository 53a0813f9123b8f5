// The fields by which Envoy's `add_user_agent` tells servers who calls.
import type { Filter, HeaderEdit } from '../../model/generated/types.js';
import { nodeOf } from './collectors.js';
import type { Site } from './site.js';

export function callerFieldsOf(site: Site): Filter {
  const { id, cluster = '' } = nodeOf(site);
  const request: HeaderEdit[] = [
    { name: 'x-envoy-downstream-service-cluster', value: cluster, keepEmpty: true },
    { name: 'user-agent', action: 'add_if_absent', value: cluster, keepEmpty: true },
    { name: 'x-envoy-downstream-service-node', value: id ?? '' },
  ];
  return { name: 'caller', headers: { request } };
}
