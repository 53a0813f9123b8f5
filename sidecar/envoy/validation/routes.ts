// What Envoy demands of a route configuration beyond the rules in its protos.
import type { FieldPath } from '../../model/resource.js';
import { checkUpgrades, type Checker, type Upgrading } from './check.js';

const USUAL_BODY_LIMIT = 4096;

interface HeaderOption {
  readonly header: { readonly key: string };
}

export interface HeaderChanges {
  readonly request_headers_to_add?: readonly HeaderOption[];
  readonly response_headers_to_add?: readonly HeaderOption[];
  readonly request_headers_to_remove?: readonly string[];
  readonly response_headers_to_remove?: readonly string[];
}

interface Mirroring {
  readonly request_mirror_policies?: readonly { readonly cluster?: string }[];
}

interface Action extends Upgrading, Mirroring {
  readonly cluster?: string;
  readonly prefix_rewrite?: string;
  readonly regex_rewrite?: object;
  readonly weighted_clusters?: {
    readonly clusters: readonly (HeaderChanges & { name?: string; weight?: number })[];
  };
}

interface Route extends HeaderChanges {
  readonly route?: Action;
  readonly direct_response?: { readonly body?: { readonly inline_string?: string } };
}

interface VirtualHost extends HeaderChanges, Mirroring {
  readonly routes?: readonly Route[];
}

export interface Routes extends HeaderChanges, Mirroring {
  readonly virtual_hosts?: readonly VirtualHost[];
  readonly validate_clusters?: boolean;
  readonly max_direct_response_body_size_bytes?: number;
}

function isFixed(name: string): boolean {
  return name.startsWith(':') || name.toLowerCase() === 'host';
}

export function checkHeaderChanges(owner: HeaderChanges, at: FieldPath, checker: Checker): void {
  const check = (key: string, index: number, name: string): void => {
    if (isFixed(name)) checker.report([...at, key, index], `"${name}" cannot be changed here`);
  };
  for (const key of ['request_headers_to_add', 'response_headers_to_add'] as const)
    owner[key]?.forEach(({ header }, index) => check(key, index, header.key));
  for (const key of ['request_headers_to_remove', 'response_headers_to_remove'] as const)
    owner[key]?.forEach((name, index) => check(key, index, name));
}

export function checkBackOff(
  { base_interval, max_interval }: { base_interval: number; max_interval?: number },
  checker: Checker,
): void {
  const wholeMilliseconds = (time: number): number => Math.max(1, Math.floor(time));
  if (max_interval && wholeMilliseconds(max_interval) < wholeMilliseconds(base_interval))
    checker.report(['max_interval'], 'must be at least base_interval');
}

export function checkAction(action: Action, checker: Checker): void {
  checkUpgrades(action, checker);
  if (action.prefix_rewrite && action.regex_rewrite)
    checker.report(['regex_rewrite'], 'cannot be given together with prefix_rewrite');
  const shares = action.weighted_clusters?.clusters;
  if (shares === undefined) return;
  for (const [index, share] of shares.entries())
    checkHeaderChanges(share, ['weighted_clusters', 'clusters', index], checker);
  if (shares.every(({ weight }) => !weight))
    checker.report(['weighted_clusters'], 'needs a weight that is more than 0');
}

export function checkRoutes(routes: Routes, checker: Checker): void {
  const limit = routes.max_direct_response_body_size_bytes ?? USUAL_BODY_LIMIT;
  checkHeaderChanges(routes, [], checker);
  routes.virtual_hosts?.forEach((host, hostIndex) => {
    checkHeaderChanges(host, ['virtual_hosts', hostIndex], checker);
    host.routes?.forEach((route, index) => {
      const at = ['virtual_hosts', hostIndex, 'routes', index];
      checkHeaderChanges(route, at, checker);
      const body = route.direct_response?.body?.inline_string;
      if (body === undefined || Buffer.byteLength(body) <= limit) return;
      const reason = `has more than the ${limit} bytes of max_direct_response_body_size_bytes`;
      checker.report([...at, 'direct_response', 'body'], reason);
    });
  });
  if (routes.validate_clusters) checkClusterNames(routes, [], checker);
}

export function checkClusterNames(routes: Routes, at: FieldPath, checker: Checker): void {
  routes.virtual_hosts?.forEach((host, hostIndex) =>
    host.routes?.forEach(({ route }, index) => {
      if (route === undefined) return;
      const mirroring = [route, host, routes].find((one) => one.request_mirror_policies);
      const names = [
        route.cluster,
        ...(route.weighted_clusters?.clusters ?? []).map(({ name }) => name),
        ...(mirroring?.request_mirror_policies ?? []).map(({ cluster }) => cluster),
      ];
      const unknown = names.find((name) => name !== undefined && !checker.hasCluster(name));
      if (unknown === undefined) return;
      const field = [...at, 'virtual_hosts', hostIndex, 'routes', index, 'route'];
      checker.report(field, `there is no cluster "${unknown}", and validate_clusters is not false`);
    }),
  );
}
