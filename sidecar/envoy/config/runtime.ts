// Envoy's runtime layers are not read, so one that would change what the configuration says is refused.
import { isMapping } from '../../model/json.js';
import type { Part } from './part.js';

/** Keys that take effect without being named by a resource. */
const OVERRIDES = /^http_connection_manager\.(normalize_path|path_with_escaped_slashes)/;

/** Nested keys stand for dotted ones. A value may be a mapping too, so each level counts. */
function keysOf(layer: unknown, prefix = ''): string[] {
  if (!isMapping(layer)) return [];
  return Object.entries(layer).flatMap(([key, value]) => [
    prefix + key,
    ...keysOf(value, `${prefix}${key}.`),
  ]);
}

function keysNamedIn(value: unknown): unknown[] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries(value).flatMap(([key, inner]) =>
    key === 'runtime_key' ? [inner] : keysNamedIn(inner),
  );
}

/** `resources` are the static ones. */
export function checkRuntime(runtime: Part | undefined, resources: readonly unknown[]): void {
  if (runtime === undefined) return;
  const named = new Set(keysNamedIn(resources));
  for (const layer of runtime.parts('layers')) {
    const keys = keysOf(layer.raw('static_layer'));
    const key = keys.find((one) => named.has(one) || OVERRIDES.test(one));
    if (key !== undefined)
      layer.refuse('static_layer', `${key} is not read; give its value in the resource itself`);
  }
}
