// Changes made at runtime, by the CLI or the RuntimeService, as an overlay on the other sources.
import type * as spec from '../model/generated/types.js';
import {
  describeRejection,
  splitServerName,
  type Kind,
  type ResourceOf,
  type Specs,
  type Update,
} from '../model/resource.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Server } from '../upstream/server.js';
import type { Engine } from './engine.js';
import { isServerNamed } from './references.js';

/** Scripts match on these messages, so they are worded as HAProxy's are. */
export class Refusal extends Error {
  constructor(
    readonly code: 'NOT_FOUND' | 'ALREADY_EXISTS' | 'INVALID_ARGUMENT' | 'FAILED_PRECONDITION',
    message: string,
  ) {
    super(message);
  }
}

export interface Overlay<K extends Kind> extends ResourceOf<K> {
  /** As it was before its first change at runtime. */
  readonly initial?: Specs[K];
}

/** It keeps its place in a file, and with that the trust that the sidecar's own files have. */
export function overlay<K extends Kind>(resource: Overlay<K>, fields: Specs[K]): Overlay<K> {
  const { spec, initial = spec } = resource;
  return { ...resource, version: undefined, spec: { ...spec, ...fields }, initial };
}

/** `change` runs when no other update is under way, so what it checks still holds as it is applied. */
export async function edit(
  engine: Engine,
  change: () => Pick<Update, 'put' | 'remove'>,
): Promise<void> {
  const [rejection] = await engine.store.edit(() => ({ source: 'runtime', ...change() }));
  if (rejection !== undefined) throw new Refusal('INVALID_ARGUMENT', describeRejection(rejection));
}

export function findCluster(engine: Engine, name: string): Cluster {
  const cluster = engine.clusters.live(name);
  if (cluster === undefined) throw new Refusal('NOT_FOUND', 'No such backend.');
  return cluster;
}

export function findServer(engine: Engine, name: string): Server {
  const [cluster, own] = splitServerName(name);
  const server = findCluster(engine, cluster).servers.get(own);
  if (server === undefined) throw new Refusal('NOT_FOUND', 'No such server.');
  return server;
}

export function fullName(server: Server): string {
  return `${server.cluster.name}/${server.name}`;
}

/** As a file, a push or its addition gave it. */
export function initialWeight(engine: Engine, server: Server): number {
  const resource: Overlay<'server'> | undefined = engine.store.get('server', fullName(server));
  return resource?.initial ? (resource.initial.weight ?? 1) : server.settings.weight;
}

export function addServer(engine: Engine, name: string, make: () => spec.Server): Promise<void> {
  return edit(engine, () => {
    const [owner] = splitServerName(name);
    // A name with no cluster is left for the store to refuse, with the form that it should have.
    const others = owner === '' ? [] : [...findCluster(engine, owner).servers.values()];
    if (engine.store.get('server', name))
      throw new Refusal('ALREADY_EXISTS', 'Already exists a server with the same name in backend.');
    const server = { ...make(), name };
    if (others.some(({ id }) => id === server.id))
      throw new Refusal('ALREADY_EXISTS', 'Already exists a server with the same ID in backend.');
    return { put: [{ kind: 'server', name, spec: server }] };
  });
}

/** A copy made by `follow: all` has no resource of its own to change. */
function declared(engine: Engine, name: string): ResourceOf<'server'> {
  const resource = engine.store.get('server', name);
  if (resource !== undefined) return resource;
  throw new Refusal(
    'FAILED_PRECONDITION',
    'This server comes from DNS, and cannot be changed by itself.',
  );
}

export function changeServer(
  engine: Engine,
  name: string,
  change: (server: Server) => spec.Server,
): Promise<void> {
  return edit(engine, () => {
    const server = findServer(engine, name);
    return { put: [overlay(declared(engine, name), change(server))] };
  });
}

export function checkUnnamed(engine: Engine, server: Server): void {
  if (!server.health?.isTracked && !isServerNamed(engine, server)) return;
  throw new Refusal(
    'FAILED_PRECONDITION',
    'This server cannot be removed at runtime due to other configuration elements pointing to it.',
  );
}

/** What it has in flight goes on. `check` may throw to keep it. */
export function deleteServer(
  engine: Engine,
  name: string,
  check?: (server: Server) => void,
): Promise<void> {
  return edit(engine, () => {
    const server = findServer(engine, name);
    declared(engine, name);
    checkUnnamed(engine, server);
    check?.(server);
    return { remove: [{ kind: 'server', name }] };
  });
}
