// Finds the objects of a Kubernetes document that make pods.
import type { Field } from './field.js';

export interface Workload {
  /** As in "Deployment/web". */
  readonly name: string;
  readonly object: Field;
  /** What has the pod's `metadata` and `spec`. */
  readonly pod: Field;
}

const TEMPLATE = ['spec', 'template'];

/** By API group as well, since a custom resource may have the same kind and another shape. */
const POD_AT = new Map([
  ['/Pod', []],
  ['/ReplicationController', TEMPLATE],
  ['apps/Deployment', TEMPLATE],
  ['apps/StatefulSet', TEMPLATE],
  ['apps/DaemonSet', TEMPLATE],
  ['apps/ReplicaSet', TEMPLATE],
  ['batch/Job', TEMPLATE],
  ['batch/CronJob', ['spec', 'jobTemplate', ...TEMPLATE]],
]);

/** The items of a list such as DeploymentList may leave their type to it. */
export function workloadsIn(object: Field, listed?: { kind: string; version: string }): Workload[] {
  if (!object.isMapping) return [];
  const kind = object.at('kind').value ?? listed?.kind;
  const version = object.at('apiVersion').value ?? listed?.version;
  if (typeof kind !== 'string') return [];
  if (typeof version !== 'string') throw object.at('apiVersion').refusal('is missing');
  const type = `${version.includes('/') ? version.split('/')[0] : ''}/${kind}`;
  if (type === '/List' || (type.endsWith('List') && POD_AT.has(type.slice(0, -4)))) {
    const items = object.at('items').items();
    return items.flatMap((item) => workloadsIn(item, { kind: kind.slice(0, -4), version }));
  }
  const path = POD_AT.get(type);
  if (path === undefined) return [];
  const metadata = object.at('metadata');
  const name = metadata.at('name').value ?? metadata.at('generateName').value ?? '';
  return [{ name: `${kind}/${String(name)}`, object, pod: object.at(...path) }];
}
