// Names the resource of Istio's that a route or a cluster was made from.
import type { Part } from './part.js';

const CONFIG_PATH = /\/namespaces\/([^/]*)\/([^/]+)\/([^/]+)$/;

interface Metadata {
  filter_metadata?: { istio?: { config?: unknown } };
}

/** As in "VirtualService default/web"; undefined if its metadata does not say. */
export function originOf(owner: Part): string | undefined {
  const path = owner.raw<Metadata>('metadata')?.filter_metadata?.istio?.config;
  const found = typeof path === 'string' ? CONFIG_PATH.exec(path) : null;
  if (found === null) return undefined;
  const [, namespace, kind, name] = found;
  const words = kind.split('-').map((word) => word.charAt(0).toUpperCase() + word.slice(1));
  return `${words.join('')} ${namespace}/${name}`;
}
