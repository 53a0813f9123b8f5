// What is known of a workload of the mesh, and the Struct in which peers send it.
import type { IstioWorkload } from '../../../model/generated/types.js';
import { splitLabel } from '../../../model/labels.js';
import { structIn, textIn, type Struct } from './struct.js';

/** The keys are those that expressions and log formats use. What is not known is ''. */
export interface Workload {
  readonly type: string;
  readonly workload: string;
  readonly name: string;
  readonly cluster: string;
  readonly namespace: string;
  /** The canonical service, and its revision. */
  readonly service: string;
  readonly revision: string;
  readonly app: string;
  readonly version: string;
  readonly identity: string;
  readonly region: string;
  readonly availability_zone: string;
  /** Only the additional ones. */
  readonly labels: Readonly<Record<string, string>>;
}

export const NO_WORKLOAD: Workload = {
  type: '',
  workload: '',
  name: '',
  cluster: '',
  namespace: '',
  service: '',
  revision: '',
  app: '',
  version: '',
  identity: '',
  region: '',
  availability_zone: '',
  labels: {},
};

export const WORKLOAD_TYPES = ['deployment', 'cronjob', 'job', 'pod'];

const SERVICE = 'service.istio.io/canonical-name';
const REVISION = 'service.istio.io/canonical-revision';
const QUALIFIED_APP = 'app.kubernetes.io/name';
const QUALIFIED_VERSION = 'app.kubernetes.io/version';
export const STANDARD_LABELS = [
  SERVICE,
  REVISION,
  QUALIFIED_APP,
  QUALIFIED_VERSION,
  'app',
  'version',
];

/** An owner ends in the plural of its kind and the workload's name, as in ".../deployments/web". */
export function typeOfOwner(owner: string, workload: string): string {
  const kind = owner.slice(0, -workload.length - 2);
  return WORKLOAD_TYPES.find((type) => kind.endsWith(`/${type}`)) ?? '';
}

function fromLabels(labels: Struct, additional: readonly string[]): Partial<Workload> {
  const kept = additional.filter(
    (key) => typeof labels[key] === 'string' && !STANDARD_LABELS.includes(key),
  );
  return {
    service: textIn(labels, SERVICE),
    revision: textIn(labels, REVISION),
    app: textIn(labels, QUALIFIED_APP) || textIn(labels, 'app'),
    version: textIn(labels, QUALIFIED_VERSION) || textIn(labels, 'version'),
    labels: Object.fromEntries(kept.map((key) => [key, textIn(labels, key)])),
  };
}

export function ownWorkload(
  spec: IstioWorkload = {},
  additional: readonly string[] = [],
): Workload {
  return {
    ...NO_WORKLOAD,
    type: spec.type ?? '',
    workload: spec.workload ?? '',
    name: spec.name ?? '',
    cluster: spec.cluster ?? '',
    namespace: spec.namespace ?? '',
    identity: spec.identity ?? '',
    region: spec.region ?? '',
    availability_zone: spec.zone ?? '',
    ...fromLabels(Object.fromEntries(spec.labels?.map(splitLabel) ?? []), additional),
  };
}

export function workloadFromStruct(struct: Struct, additional: readonly string[]): Workload {
  const workload = textIn(struct, 'WORKLOAD_NAME');
  return {
    ...NO_WORKLOAD,
    type: typeOfOwner(textIn(struct, 'OWNER'), workload),
    workload,
    name: textIn(struct, 'NAME'),
    cluster: textIn(struct, 'CLUSTER_ID'),
    namespace: textIn(struct, 'NAMESPACE'),
    identity: textIn(struct, 'IDENTITY'),
    region: textIn(struct, 'REGION'),
    availability_zone: textIn(struct, 'AVAILABILITY_ZONE'),
    ...fromLabels(structIn(struct, 'LABELS'), additional),
  };
}

export function workloadToStruct(own: Workload): Struct {
  const { type, namespace, workload } = own;
  return {
    NAME: own.name,
    NAMESPACE: namespace,
    WORKLOAD_NAME: workload,
    CLUSTER_ID: own.cluster,
    IDENTITY: own.identity,
    OWNER: type && `kubernetes://apis/apps/v1/namespaces/${namespace}/${type}s/${workload}`,
    REGION: own.region,
    AVAILABILITY_ZONE: own.availability_zone,
    LABELS: {
      [SERVICE]: own.service,
      [REVISION]: own.revision,
      app: own.app,
      version: own.version,
      ...own.labels,
    },
  };
}

/** From what istiod says of an endpoint. Null if it has too few parts. */
export function workloadOfEndpoint(text: string): Workload | null {
  const [workload, namespace, service, revision, cluster] = text.split(';');
  if (cluster === undefined) return null;
  return { ...NO_WORKLOAD, workload, namespace, service, revision, cluster };
}
