// A workload as the baggage header has it.
import { labelsOf, splitLabel } from '../../../model/labels.js';
import { NO_WORKLOAD, WORKLOAD_TYPES, type Workload } from './workload.js';

export function workloadToBaggage(own: Workload): string {
  const members = labelsOf({
    [`k8s.${own.type || 'pod'}.name`]: own.workload,
    'service.name': own.service,
    'app.name': own.app === own.service ? '' : own.app,
    'service.version': own.revision,
    'app.version': own.version === own.revision ? '' : own.version,
    'k8s.namespace.name': own.namespace,
    'k8s.cluster.name': own.cluster,
    'k8s.instance.name': own.name,
    'cloud.region': own.region,
    'cloud.availability_zone': own.availability_zone,
  });
  return members.join(',');
}

export function workloadFromBaggage(baggage: string): Workload {
  const members = new Map(baggage.split(',').map(splitLabel));
  const first = (...keys: string[]): string =>
    keys.map((key) => members.get(key)).find(Boolean) ?? '';
  const type = WORKLOAD_TYPES.find((one) => members.has(`k8s.${one}.name`)) ?? '';
  return {
    ...NO_WORKLOAD,
    type,
    workload: first(`k8s.${type}.name`),
    name: first('k8s.instance.name'),
    cluster: first('k8s.cluster.name'),
    namespace: first('k8s.namespace.name'),
    service: first('service.name', 'app.name'),
    revision: first('service.version', 'app.version'),
    app: first('app.name', 'service.name'),
    version: first('app.version', 'service.version'),
    region: first('cloud.region'),
    availability_zone: first('cloud.availability_zone'),
  };
}
