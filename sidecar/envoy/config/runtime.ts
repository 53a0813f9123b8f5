// Envoy's runtime layers and overload manager, as the bootstrap gives them. They are read once.
import { join } from 'node:path';
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { Part } from './part.js';
import { entriesOf, RuntimeValues } from './runtime-values.js';
import type { Message } from './schema.js';

const GLOBAL_LIMIT = 'overload.global_downstream_max_connections';
/** Istio gives this for no limit. */
const NO_LIMIT = 2 ** 31 - 1;

/** These choose between versions of Envoy's own code, or bound its regular expressions. */
const WITHOUT_EFFECT =
  /^(re2\.|envoy\.(?!resource_limits\.listener\.|reloadable_features\.max_request_headers_))/;
const LIMITS = /^(overload\.|envoy\.resource_limits\.)/;

/** Keys that are supported only with these values. */
const FIXED: readonly [RegExp, readonly number[]][] = [
  [/^upstream\.(use_retry|use_http2)$/, [100]],
  [/^upstream\.maintenance_mode\./, [0]],
  [/^ratelimit\.(http_filter_(enabled|enforcing)|.+\.http_filter_enabled)$/, [100]],
  [/^http_connection_manager\.normalize_path$/, [0, 100]],
  [/^http_connection_manager\.path_with_escaped_slashes_action_enabled$/, [100]],
  [/^fault\.http\..+\.(abort|delay)\./, []],
];

export interface Runtime {
  readonly values: RuntimeValues;
  /** Some key of it may change a resource. */
  readonly changesResources: boolean;
  /** Of clients, over all listeners. */
  readonly maxConnections: number | undefined;
}

function diskEntries(layer: Part, serviceCluster: string): [string, unknown][] {
  const root = layer.text('symlink_root') ?? '';
  const last = layer.flag('append_service_cluster') ? serviceCluster : '';
  const folder = join(root || '/', layer.text('subdirectory') ?? '', last);
  if (root === '') layer.refuse('symlink_root', 'is required');
  layer.note('changes to a disk layer after the start', 'warn');
  try {
    return loadPart(() => import('./runtime-disk.js')).entriesUnder(folder);
  } catch (error) {
    return layer.refuse('symlink_root', `${folder} cannot be read: ${messageOf(error)}`);
  }
}

function layerEntries(layer: Part, serviceCluster: string): [string, unknown][] {
  layer.text('name');
  if (layer.has('disk_layer')) return diskEntries(layer.need('disk_layer'), serviceCluster);
  if (layer.has('static_layer')) return entriesOf(layer.raw<Message>('static_layer') ?? {});
  if (!layer.has('admin_layer')) layer.unsupported();
  // It is empty until /runtime_modify is called, and that route is not served.
  layer.ignore('admin_layer');
  return [];
}

function checkKeys(layer: Part, values: RuntimeValues): void {
  const field = layer.which('static_layer', 'disk_layer') ?? null;
  for (const key of values.keys) {
    if (WITHOUT_EFFECT.test(key)) layer.note(`the runtime key ${key}`);
    const [, allowed] = FIXED.find(([pattern]) => pattern.test(key)) ?? [];
    if (allowed === undefined || allowed.includes(values.integer(key) ?? NaN)) continue;
    const how = allowed.length > 0 ? `supported only as ${allowed.join(' or ')}` : 'not supported';
    layer.refuse(field, `${key} is ${how}`);
  }
}

/** Memory has a guard of its own, which knows this process's limits as a size meant for Envoy does not. */
function monitoredLimitOf(manager: Part | undefined): number | undefined {
  if (manager === undefined) return undefined;
  // It says how often memory is measured, which the guard decides.
  manager.number('refresh_interval');
  for (const key of ['actions', 'loadshed_points', 'buffer_factory_config'])
    if (manager.raw(key) !== undefined) manager.note(`overload_manager.${key}`);
  let limit: number | undefined;
  for (const monitor of manager.parts('resource_monitors')) {
    const name = monitor.text('name');
    const config = monitor.part('typed_config');
    if (config?.type.endsWith('.DownstreamConnectionsConfig')) {
      limit = config.number('max_active_downstream_connections');
      if (!limit) config.refuse('max_active_downstream_connections', 'must be above 0');
    } else {
      monitor.note(`the resource monitor ${name}`);
      monitor.skip();
    }
  }
  return limit;
}

/** Undefined if it is as good as none. */
function connectionLimitOf(limit: number | undefined): number | undefined {
  return limit === undefined || limit >= NO_LIMIT ? undefined : Math.max(1, limit);
}

function runtimeIn(root: Part): Runtime {
  const serviceCluster = root.part('node')?.text('cluster') ?? '';
  const layers = root.part('layered_runtime')?.parts('layers') ?? [];
  const entries = layers.flatMap((layer) => {
    const own = layerEntries(layer, serviceCluster);
    checkKeys(layer, new RuntimeValues(own));
    return own;
  });
  const values = new RuntimeValues(entries);
  const monitored = monitoredLimitOf(root.part('overload_manager'));
  return {
    values,
    changesResources: values.keys.some((key) => !WITHOUT_EFFECT.test(key) && !LIMITS.test(key)),
    maxConnections: connectionLimitOf(monitored ?? values.integer(GLOBAL_LIMIT)),
  };
}

/** Of the listener of that name. */
export function listenerLimitOf({ values }: Runtime, name: string): number | undefined {
  return connectionLimitOf(
    values.integer(`envoy.resource_limits.listener.${name}.connection_limit`),
  );
}

const NONE: Runtime = {
  values: new RuntimeValues([]),
  changesResources: false,
  maxConnections: undefined,
};

const known = new WeakMap<Message, Runtime>();

/** `root` is the part for that bootstrap. Throws a FieldError. */
export function readRuntime(root: Part, bootstrap: Message): void {
  known.set(bootstrap, runtimeIn(root));
}

/** Of a bootstrap that has been read. */
export function runtimeOf(bootstrap: Message): Runtime {
  return known.get(bootstrap) ?? NONE;
}
