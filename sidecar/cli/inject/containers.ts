// The containers and volumes that go into a pod.
import { parseAddress } from '../../net/address.js';
import type { InjectOptions } from './options.js';

export const SIDECAR = 'pillion';
export const INTERCEPTOR = 'pillion-intercept';
export const STATE_VOLUME = 'pillion-state';
export const CONFIG_VOLUME = 'pillion-config';

export const INBOUND_PORT = 15006;
export const OUTBOUND_PORT = 15001;
export const ADMIN_PORT = 9901;

const STATE_FOLDER = '/var/lib/pillion';
const CONFIG_FOLDER = '/etc/pillion';
/** The rest of the memory limit is for Node itself and for buffers. */
const HEAP_SHARE = 0.75;

export interface PodFacts {
  readonly labels: readonly string[];
  readonly graceSeconds: number;
}

export const healthPortOf = ({ health }: InjectOptions): number => parseAddress(health).port;

function argument(name: string, value: string | number | undefined): string[] {
  return value === undefined || value === '' ? [] : [`--${name}=${value}`];
}

function confinement(add?: string[]): object {
  return {
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ['ALL'], ...(add && { add }) },
    seccompProfile: { type: 'RuntimeDefault' },
  };
}

function resources({ cpu, memory }: InjectOptions): object {
  return { requests: { cpu, memory: `${memory}Mi` }, limits: { memory: `${memory}Mi` } };
}

export function interceptor(options: InjectOptions): object {
  const joined = (items: string[] = []): string => [...new Set(items)].join(',');
  const inbound = [String(healthPortOf(options)), ...(options.excludeInboundPorts ?? [])];
  return {
    name: INTERCEPTOR,
    image: options.image,
    args: [
      'intercept',
      ...argument('inbound-port', INBOUND_PORT),
      ...argument('outbound-port', OUTBOUND_PORT),
      ...argument('uid', options.uid),
      ...argument('exclude-inbound-ports', joined(inbound)),
      ...argument('exclude-outbound-ports', joined(options.excludeOutboundPorts)),
      ...argument('exclude-outbound-ranges', joined(options.excludeOutboundRanges)),
    ],
    // It ends before the sidecar starts, so the same figures add nothing to the pod's.
    resources: resources(options),
    // Kubernetes gives an added capability to root alone.
    securityContext: {
      runAsNonRoot: false,
      runAsUser: 0,
      runAsGroup: 0,
      ...confinement(['NET_ADMIN']),
    },
  };
}

function variables({ memory, env }: InjectOptions): object[] {
  const fromPod = (fieldPath: string): object => ({ valueFrom: { fieldRef: { fieldPath } } });
  const sources = new Map([
    ['POD_NAME', fromPod('metadata.name')],
    ['POD_NAMESPACE', fromPod('metadata.namespace')],
    ['NODE_OPTIONS', { value: `--max-old-space-size=${Math.floor(memory * HEAP_SHARE)}` }],
  ]);
  for (const [name, value] of Object.entries(env ?? {})) sources.set(name, { value });
  return [...sources].map(([name, source]) => ({ name, ...source }));
}

export function sidecar(options: InjectOptions, { labels, graceSeconds }: PodFacts): object {
  const { control, configMap, uid } = options;
  const port = healthPortOf(options);
  const probe = (path: string, periodSeconds: number, failureThreshold: number): object => ({
    httpGet: { path, port },
    periodSeconds,
    timeoutSeconds: 3,
    failureThreshold,
  });
  const drainSeconds = Math.max(graceSeconds - 5, Math.floor(graceSeconds / 2));
  return {
    name: SIDECAR,
    image: options.image,
    restartPolicy: 'Always',
    args: [
      'run',
      ...argument('node-id', '$(POD_NAME).$(POD_NAMESPACE)'),
      ...argument('config', configMap && CONFIG_FOLDER),
      ...argument('control', control),
      ...(control === undefined ? [] : labels).flatMap((label) => argument('label', label)),
      ...argument('state-dir', STATE_FOLDER),
      ...argument('health', options.health),
      ...argument('drain-timeout', `${drainSeconds}s`),
    ],
    env: variables(options),
    ports: [{ name: 'pillion-health', containerPort: port }],
    // The containers after it start only once this succeeds.
    startupProbe: probe('/ready', 1, 300),
    readinessProbe: probe('/ready', 5, 2),
    livenessProbe: probe('/live', 10, 3),
    resources: resources(options),
    securityContext: { runAsNonRoot: true, runAsUser: uid, runAsGroup: uid, ...confinement() },
    volumeMounts: [
      { name: STATE_VOLUME, mountPath: STATE_FOLDER },
      ...(configMap ? [{ name: CONFIG_VOLUME, mountPath: CONFIG_FOLDER, readOnly: true }] : []),
    ],
  };
}

export const stateVolume = (): object => ({ name: STATE_VOLUME, emptyDir: {} });

export function configVolume(name: string): object {
  return { name: CONFIG_VOLUME, configMap: { name } };
}
