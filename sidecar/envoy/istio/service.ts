// What istiod says of a cluster and its servers, which reaches the filters in their labels.
import { labelOf } from '../../model/labels.js';
import type { Cluster, ClusterSettings } from '../../upstream/cluster.js';

export enum Label {
  Host = 'istio.host',
  Name = 'istio.name',
  Namespace = 'istio.namespace',
  External = 'istio.external',
  NoExchange = 'istio.disable_mx',
  /** A server's: "WORKLOAD;NAMESPACE;SERVICE;REVISION;CLUSTER". */
  Workload = 'istio.workload',
}

export const BLACK_HOLE = 'BlackHoleCluster';
export const PASSTHROUGH = 'PassthroughCluster';
const CATCH_ALL = /^(BlackHoleCluster|PassthroughCluster|InboundPassthroughCluster(Ipv[46])?)$/;

/** What is not known is ''. */
export interface Service {
  readonly host: string;
  readonly name: string;
  readonly namespace: string;
  readonly external: boolean;
  readonly refusesExchange: boolean;
}

export const NO_SERVICE: Service = {
  host: '',
  name: '',
  namespace: '',
  external: false,
  refusesExchange: false,
};

const services = new WeakMap<ClusterSettings, Service>();

function readService({ name, settings: { labels } }: Cluster): Service {
  const reach = {
    external: name === PASSTHROUGH || labelOf(labels, Label.External) === 'true',
    refusesExchange: labelOf(labels, Label.NoExchange) === 'true',
  };
  if (CATCH_ALL.test(name)) return { ...NO_SERVICE, name, ...reach };
  const host = labelOf(labels, Label.Host) ?? '';
  return {
    host,
    name: labelOf(labels, Label.Name) ?? host.split('.')[0],
    namespace: labelOf(labels, Label.Namespace) ?? '',
    ...reach,
  };
}

/** It is the same object for as long as the cluster is not updated. */
export function serviceOf(cluster: Cluster): Service {
  let service = services.get(cluster.settings);
  if (service === undefined) services.set(cluster.settings, (service = readService(cluster)));
  return service;
}
