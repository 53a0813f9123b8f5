// Takes a fault out of a bootstrap, so that a translation can get past it and find the next.
import type { FieldPath } from '../../model/resource.js';
import { typeAt, type Message } from './schema.js';

const NETWORK = 'envoy.extensions.filters.network';
const GUARD = { '@type': `${NETWORK}.rbac.v3.RBAC` };
const PROXY = { '@type': `${NETWORK}.tcp_proxy.v3.TcpProxy`, weighted_clusters: {} };
const ADDRESS = { socket_address: { address: '127.0.0.1', port_value: 1 } };

/** By the name of a message, fields that make it whole again, so that the rest of it is still read. */
const STAND_INS: Record<string, Message | undefined> = {
  Address: ADDRESS,
  Listener: { address: ADDRESS },
  FilterChain: { filters: [{ typed_config: PROXY }] },
  HttpConnectionManager: { route_config: {} },
  TcpProxy: { weighted_clusters: {} },
  VirtualHost: { domains: ['stand-in'] },
  Route: { match: { prefix: '/' }, direct_response: { status: 200 } },
  RouteMatch: { prefix: '/' },
  RouteAction: { cluster_header: 'stand-in' },
};

export function valueAt(root: unknown, path: FieldPath): unknown {
  return path.reduce((value, step) => (value as Message | undefined)?.[step], root);
}

/** As much of the path as is there. */
export function presentPart(root: Message, path: FieldPath): FieldPath {
  return valueAt(root, path) === undefined ? presentPart(root, path.slice(0, -1)) : path;
}

/** An entry of a list leaves a hole, so that the others keep their places. */
export function remove(root: Message, path: FieldPath): void {
  const owner = valueAt(root, path.slice(0, -1)) as object;
  Reflect.deleteProperty(owner, path.at(-1) as PropertyKey);
}

function standInFor(root: Message, path: FieldPath, typeName: string): Message | undefined {
  if (typeName !== 'Filter') return STAND_INS[typeName];
  const filters = valueAt(root, path.slice(0, -1)) as unknown[];
  return { typed_config: path.at(-1) === filters.length - 1 ? PROXY : GUARD };
}

/** Gives the message at this path what it lacks. Returns the paths of what is added. */
export function complete(root: Message, path: FieldPath): FieldPath[] {
  const type = typeAt(root, path);
  if (type === null) return [];
  const message = valueAt(root, path) as Message;
  const isLacking = (key: string): boolean =>
    (type.fields[key].partOf?.oneof ?? [key]).every((one) => !(one in message));
  const added = Object.entries(standInFor(root, path, type.name) ?? {}).filter(([key]) =>
    isLacking(key),
  );
  for (const [key, value] of added) message[key] = structuredClone(value);
  return added.map(([key]) => [...path, key]);
}
