// Decides what must change in one workload, and refuses one in which the sidecar could not work.
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../base/diagnostics.js';
import * as parts from './containers.js';
import type { Field, Path } from './field.js';
import { parsePorts, parseRanges, type Exclusions, type InjectOptions } from './options.js';
import type { Workload } from './workloads.js';

/** In the list under `key` of the pod's spec, the items at `drop` go, and `add` comes first. */
export interface ListEdit {
  readonly spec: Path;
  readonly key: string;
  readonly drop: readonly number[];
  readonly add: readonly object[];
}

export interface Plan {
  readonly outcome: string;
  readonly edits: ListEdit[];
}

const OPT_OUT = 'pillion/inject';
const EXCLUSIONS = new Map<string, [keyof Exclusions, (list: string) => string[]]>([
  ['pillion/exclude-inbound-ports', ['excludeInboundPorts', parsePorts]],
  ['pillion/exclude-outbound-ports', ['excludeOutboundPorts', parsePorts]],
  ['pillion/exclude-outbound-ranges', ['excludeOutboundRanges', parseRanges]],
]);
const DEFAULT_GRACE_SECONDS = 30;

const nameOf = (item: Field): unknown => item.at('name').value;

/** The pod's own annotations win over the workload's. */
function annotationsOf({ object, pod }: Workload): Map<string, Field> {
  const found = new Map<string, Field>();
  for (const owner of [object, pod]) {
    const annotations = owner.at('metadata', 'annotations');
    for (const key of annotations.keys().filter((key) => key.startsWith('pillion/'))) {
      if (key !== OPT_OUT && !EXCLUSIONS.has(key)) {
        const known = [OPT_OUT, ...EXCLUSIONS.keys()].join(', ');
        throw annotations.at(key).refusal(`unknown annotation; there are ${known}`);
      }
      found.set(key, annotations.at(key));
    }
  }
  return found;
}

function optsOut(annotation: Field | undefined): boolean {
  if (annotation === undefined || annotation.text() === 'true') return false;
  if (annotation.text() === 'false') return true;
  throw annotation.refusal(`must be 'true' or 'false', not "${annotation.text()}"`);
}

function withExclusions(options: InjectOptions, annotations: Map<string, Field>): InjectOptions {
  const merged = { ...options };
  for (const [key, [option, parse]] of EXCLUSIONS) {
    const annotation = annotations.get(key);
    if (annotation === undefined) continue;
    try {
      merged[option] = [...(options[option] ?? []), ...parse(annotation.text())];
    } catch (error) {
      throw annotation.refusal(messageOf(error));
    }
  }
  return merged;
}

function isOurContainer(container: Field): boolean {
  const command = (): unknown => container.at('args').items()[0]?.value;
  if (nameOf(container) === parts.INTERCEPTOR) return command() === 'intercept';
  return nameOf(container) === parts.SIDECAR && command() === 'run';
}

function checkUser(spec: Field, container: Field, uid: number): void {
  const own = container.at('securityContext', 'runAsUser');
  const user = own.present ? own : spec.at('securityContext', 'runAsUser');
  if (user.value !== uid) return;
  throw user.refusal(
    `container "${String(nameOf(container))}" has the sidecar's uid ${uid}, so its traffic ` +
      'would not be intercepted; give it another, or change --uid',
  );
}

function checkPorts(container: Field, options: InjectOptions): void {
  const taken: unknown[] = [parts.healthPortOf(options)];
  if (options.env?.PILLION_ADMIN === undefined) taken.push(parts.ADMIN_PORT);
  if (options.intercept) taken.push(parts.INBOUND_PORT, parts.OUTBOUND_PORT);
  for (const port of container.at('ports').items()) {
    const number = port.at('containerPort');
    if (taken.includes(number.value) && (port.at('protocol').value ?? 'TCP') === 'TCP')
      throw number.refusal(`the sidecar listens on port ${String(number.value)}`);
  }
}

function check(spec: Field, options: InjectOptions): void {
  const containers = spec.at('containers').items();
  if (containers.length === 0) throw spec.at('containers').refusal('the pod has no containers');
  for (const system of [spec.at('os', 'name'), spec.at('nodeSelector', 'kubernetes.io/os')])
    if (system.value === 'windows') throw system.refusal('the sidecar runs on Linux alone');
  if (options.intercept && spec.at('hostNetwork').value === true) {
    throw spec
      .at('hostNetwork')
      .refusal(
        `interception would redirect the whole node; use --no-intercept, or ${OPT_OUT}: 'false'`,
      );
  }
  const initContainers = spec.at('initContainers').items();
  for (const container of [...initContainers.filter((c) => !isOurContainer(c)), ...containers]) {
    const name = nameOf(container);
    if (name === parts.SIDECAR || name === parts.INTERCEPTOR)
      throw container.at('name').refusal(`the sidecar needs the name "${name}"`);
    if (options.intercept) checkUser(spec, container, options.uid);
    checkPorts(container, options);
  }
}

function factsOf(pod: Field): parts.PodFacts {
  const labels = pod.at('metadata', 'labels');
  const grace = pod.at('spec', 'terminationGracePeriodSeconds');
  const graceSeconds = grace.value ?? DEFAULT_GRACE_SECONDS;
  if (typeof graceSeconds !== 'number' || !Number.isInteger(graceSeconds) || graceSeconds < 0)
    throw grace.refusal('must be a whole number of seconds');
  return { labels: labels.keys().map((key) => `${key}=${labels.at(key).text()}`), graceSeconds };
}

/** A state volume other than our plain emptyDir is the user's choice, and stays. */
function isOurVolume(volume: Field): boolean {
  if (nameOf(volume) === parts.CONFIG_VOLUME) return volume.at('configMap').present;
  return isDeepStrictEqual(volume.value, parts.stateVolume());
}

function volumesFor({ object, pod }: Workload, { configMap }: InjectOptions): object[] {
  const theirs = [
    ...pod.at('spec', 'volumes').items(),
    ...object
      .at('spec', 'volumeClaimTemplates')
      .items()
      .map((claim) => claim.at('metadata')),
  ].filter((volume) => !isOurVolume(volume));
  const named = (name: string): Field | undefined => theirs.find((item) => nameOf(item) === name);
  const volumes = named(parts.STATE_VOLUME) ? [] : [parts.stateVolume()];
  if (configMap === undefined) return volumes;
  const clash = named(parts.CONFIG_VOLUME);
  if (clash) throw clash.at('name').refusal(`--config-map needs the name "${parts.CONFIG_VOLUME}"`);
  return [...volumes, parts.configVolume(configMap)];
}

function editsFor(spec: Field, containers: object[], volumes: object[]): ListEdit[] {
  const edit = (key: string, isOurs: (item: Field) => boolean, add: object[]): ListEdit[] => {
    const items = spec.at(key).items();
    const present = items.filter(isOurs).map(({ value }) => value);
    if (isDeepStrictEqual(present, add)) return [];
    const drop = items.flatMap((item, index) => (isOurs(item) ? [index] : []));
    return [{ spec: spec.path, key, drop, add }];
  };
  return [
    ...edit('initContainers', isOurContainer, containers),
    ...edit('volumes', isOurVolume, volumes),
  ];
}

function removal(spec: Field, otherwise: string): Plan {
  if (!spec.at('initContainers').items().some(isOurContainer))
    return { outcome: otherwise, edits: [] };
  return { outcome: 'sidecar removed', edits: editsFor(spec, [], []) };
}

export function plan(workload: Workload, given: InjectOptions): Plan {
  const spec = workload.pod.at('spec');
  if (given.remove) return removal(spec, 'has no sidecar');
  const annotations = annotationsOf(workload);
  if (optsOut(annotations.get(OPT_OUT))) return removal(spec, `skipped, by ${OPT_OUT}`);
  const options = withExclusions(given, annotations);
  check(spec, options);
  const containers = [
    ...(options.intercept ? [parts.interceptor(options)] : []),
    parts.sidecar(options, factsOf(workload.pod)),
  ];
  const edits = editsFor(spec, containers, volumesFor(workload, options));
  return { outcome: edits.length > 0 ? 'injected' : 'unchanged', edits };
}
