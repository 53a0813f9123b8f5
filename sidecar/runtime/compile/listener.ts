// Turns a Listener resource into the settings that streams work with.
import { createRequire } from 'node:module';
import type * as Logs from '../../filters/log/filter.js';
import { MAX_HEADERS } from '../../http/h1/head-parser.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../../model/resource.js';
import { formatAddress, parseAddress, UNNAMED, type Address } from '../../net/address.js';
import type { RuleCompiler } from '../../rules/compile.js';
import type { Filter } from '../../stream/filter.js';
import type { ListenerSettings } from '../../stream/listener.js';
import { Router } from '../../stream/router.js';
import { RulesFilter } from '../../stream/rules-filter.js';
import { checkName, inRange, required, timeout } from './fields.js';
import { compileRoute } from './route.js';
import { compileRules, ruleCompiler } from './rules.js';

export interface BindSettings {
  readonly address: Address;
  readonly backlog: number;
  /** An inherited socket to use, in place of `address`. */
  readonly fd?: number;
  /** Two binds with one key are the same socket. */
  readonly key: string;
}

export interface CompiledListener {
  readonly settings: ListenerSettings;
  readonly binds: readonly BindSettings[];
  /** The clusters that it can send to, each with a field that names it. */
  readonly clusters: ReadonlyMap<string, FieldPath>;
}

export function compileBinds({ name, binds = [] }: spec.Listener): BindSettings[] {
  const keys = new Set<string>();
  return binds.map((bind, index) =>
    within(['binds', index], () => {
      const inherited = /^fd:(\d{1,6})$/.exec(bind.address ?? '');
      const fd = inherited === null ? undefined : Number(inherited[1]);
      const address = inherited
        ? UNNAMED
        : within(['address'], () => parseAddress(required([], bind.address)));
      const anyPort = address.family !== 'unix' && address.port === 0;
      const key = inherited?.[0] ?? formatAddress(address) + (anyPort ? ` ${name} ${index}` : '');
      if (keys.has(key)) throw new FieldError(['address'], `${key} is given twice`);
      keys.add(key);
      return { address, fd, key, backlog: inRange(['backlog'], bind.backlog ?? 4096, 1, 1 << 20) };
    }),
  );
}

function namedClusters({ routes = [], defaultCluster }: spec.Listener): Map<string, FieldPath> {
  const names = new Map<string, FieldPath>();
  if (defaultCluster !== undefined) {
    names.set(checkName(['defaultCluster'], defaultCluster), ['defaultCluster']);
  }
  routes.forEach(({ cluster, clusters = [] }, index) => {
    if (cluster !== undefined) names.set(cluster, ['routes', index, 'cluster']);
    clusters.forEach(({ name = '', weight }, place) => {
      if (weight !== 0) names.set(name, ['routes', index, 'clusters', place, 'name']);
    });
  });
  return names;
}

function logFilters({ log }: spec.Listener, mode: spec.Mode): Filter[] {
  if (log === undefined) return [];
  const { LogFilter } = createRequire(import.meta.url)(
    '../../filters/log/filter.js',
  ) as typeof Logs;
  return [within(['log'], () => new LogFilter(log, mode))];
}

export function compileListener(
  listener: spec.Listener,
  filters: readonly Filter[],
): CompiledListener {
  checkName(['name'], listener.name);
  const { mode = 'http', timeouts = {} } = listener;
  const wait = (key: keyof spec.ListenerTimeouts, fallback: number): number =>
    timeout(['timeouts', key], timeouts[key], fallback);
  const owner = `listeners[${listener.name}]`;
  const rules = compileRules(listener, owner);
  const httpOnly = Object.keys(listener).find((key) => /^(http|forwardedFor|originalTo)/.test(key));
  if (mode === 'tcp' && httpOnly !== undefined) throw new FieldError([httpOnly], 'needs mode http');
  let compiler: RuleCompiler | undefined;
  const language = (): RuleCompiler => (compiler ??= ruleCompiler(listener, owner));
  const routes = (listener.routes ?? []).map((route, index) =>
    within(['routes', index], () => compileRoute(route, mode, language)),
  );
  const binds = compileBinds(listener);
  if (binds.length === 0) throw new FieldError(['binds'], 'a listener needs at least one address');
  return {
    binds,
    clusters: namedClusters(listener),
    settings: {
      mode,
      rules,
      unroutedStatus: inRange(['unroutedStatus'], listener.unroutedStatus ?? 404, 400, 599),
      requiresHost: listener.allowMissingHost !== true,
      filters: [
        ...filters,
        ...logFilters(listener, mode),
        ...(rules === null ? [] : [new RulesFilter(rules)]),
      ],
      router: new Router(routes, listener.defaultCluster),
      clientTimeout: wait('client', mode === 'tcp' ? 3_600_000 : 60_000),
      requestTimeout: wait('request', 10_000),
      keepAliveTimeout: wait('keepAlive', 300_000),
      halfCloseTimeout: wait('halfClose', 1000),
      drainTimeout: wait('drain', 300_000),
      maxHeadBytes: inRange(['maxHeadBytes'], listener.maxHeadBytes ?? 65_536, 1024, 1 << 20),
      maxHeaders: inRange(['maxHeaders'], listener.maxHeaders ?? 256, 1, MAX_HEADERS),
    },
  };
}
