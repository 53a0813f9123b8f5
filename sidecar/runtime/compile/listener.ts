// Turns a Listener resource into the settings that streams work with.
import { loadPart } from '../../base/load.js';
import { atOnce, type Steps } from '../../base/slices.js';
import { MAX_HEADERS } from '../../http/h1/head-parser.js';
import { isAuthority, isConnectTarget } from '../../http/message.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, type FieldPath, type Need, type ResourceOf } from '../../model/resource.js';
import type { Filter } from '../../stream/filter.js';
import { HelloFilter } from '../../stream/hello-filter.js';
import type { ListenerSettings } from '../../stream/listener.js';
import { Router } from '../../stream/routing/router.js';
import { RulesFilter } from '../../stream/rules-filter.js';
import type { AlpnOffers } from '../../upstream/transport.js';
import type * as Handing from '../ports/chains.js';
import { compileBinds, quicPart, type BindSettings } from './binds.js';
import { checkName, gateLimits, headerCase, inRange, optionalTimeout, timeout } from './fields.js';
import { compileFilters } from './filters.js';
import { compileLog } from './log.js';
import { RouteParts } from './route-parts.js';
import { compileRoutes } from './route.js';
import { Language } from './rules.js';
import { compileTracing } from './tracing.js';
import { compileHttp2 } from './transport.js';

const HELLO_WAIT = 5000;

export interface CompiledListener {
  readonly settings: ListenerSettings;
  readonly binds: readonly BindSettings[];
  /** The clusters that it can send to, each with a field that names it. */
  readonly clusters: ReadonlyMap<string, FieldPath>;
  /** The other resources that it names. */
  readonly needs: readonly Need[];
}

function* namedClusters({
  routes = [],
  defaultCluster,
}: spec.Listener): Steps<Map<string, FieldPath>> {
  const names = new Map<string, FieldPath>();
  if (defaultCluster !== undefined) {
    names.set(checkName(['defaultCluster'], defaultCluster), ['defaultCluster']);
  }
  for (const [index, { cluster, clusters = [] }] of routes.entries()) {
    if (cluster !== undefined) names.set(cluster, ['routes', index, 'cluster']);
    clusters.forEach(({ name = '', weight, missingStatus }, place) => {
      if (weight !== 0 && missingStatus === undefined)
        names.set(name, ['routes', index, 'clusters', place, 'name']);
    });
    yield;
  }
  return names;
}

function compileChains(listener: spec.Listener): Handing.Chains | null {
  const { chains = [], defaultChain, uninspected } = listener;
  if (chains.length === 0 && defaultChain === undefined) {
    if (uninspected !== undefined) throw new FieldError(['uninspected'], 'needs chains');
    return null;
  }
  // A log of connections is the one filter that has work where there are no streams.
  const { filters = [], ...others } = listener;
  const onlyLogs = filters.every(({ accessLog }) => accessLog?.connections);
  const idle = Object.keys(onlyLogs ? others : listener).find((key) =>
    /^(route|defaultCluster|filters|http|strictPaths|refuseConnect|tcpRequest(Session|Content))/.test(
      key,
    ),
  );
  const secure = listener.binds?.findIndex(({ tls }) => tls) ?? -1;
  if (idle !== undefined || secure >= 0)
    throw new FieldError(
      idle ? [idle] : ['binds', secure, 'tls'],
      'belongs to the listeners that the chains name',
    );
  return new (loadPart(() => import('../ports/chains.js')).Chains)(
    chains,
    defaultChain,
    uninspected,
  );
}

function compileOffers({ http1, http2 }: spec.ServerAlpn): AlpnOffers {
  for (const [key, names = []] of Object.entries({ http1, http2 }))
    for (const [index, name] of names.entries())
      if (!/^[!-~]{1,255}$/.test(name))
        throw new FieldError(['serverAlpn', key, index], 'must be 1 to 255 printable characters');
  return { key: JSON.stringify([http1, http2]), http1, http2 };
}

function checkTunnel(tunnel: spec.Tunnel, mode: spec.Mode): spec.Tunnel {
  const { target = '', postPath = '/' } = tunnel;
  if (mode !== 'tcp') throw new FieldError(['tunnel'], 'needs mode tcp');
  if (!isConnectTarget(target) || !isAuthority(target))
    throw new FieldError(['tunnel', 'target'], 'must be a host and a port');
  if (!/^\/[!-~]*$/.test(postPath))
    throw new FieldError(['tunnel', 'postPath'], 'must be a path, in printable ASCII');
  return tunnel;
}

function chainNeeds({ chains = [], defaultChain }: spec.Listener): Need[] {
  const prepare = (item: unknown): void => {
    if (!(item as { version: CompiledListener }).version.binds.some(({ internal }) => internal))
      throw new Error('it has no bind with the address "internal"');
  };
  const need = (field: FieldPath, name?: string): Need => ({
    kind: 'listener',
    name: checkName(field, name),
    field,
    prepare,
  });
  return [
    ...chains.flatMap(({ listener, otherTransport }, index) =>
      otherTransport ? [] : need(['chains', index, 'listener'], listener),
    ),
    ...(defaultChain === undefined ? [] : [need(['defaultChain'], defaultChain)]),
  ];
}

export function compileListener(
  resource: ResourceOf<'listener'>,
  filters: readonly Filter[],
): CompiledListener {
  return atOnce(compileListenerInSteps(resource, filters));
}

export function* compileListenerInSteps(
  resource: ResourceOf<'listener'>,
  filters: readonly Filter[],
): Steps<CompiledListener> {
  const listener = resource.spec;
  checkName(['name'], listener.name);
  const { mode = 'http', timeouts = {} } = listener;
  const wait = (key: keyof spec.ListenerTimeouts, fallback: number): number =>
    timeout(['timeouts', key], timeouts[key], fallback);
  const language = new Language(resource);
  const rules = language.ruleSets();
  const httpOnly = Object.keys(listener).find((key) =>
    /^(http|forwardedFor|originalTo|oddHeaderNames|strictPaths|refuseConnect)/.test(key),
  );
  const speaksHttp =
    mode === 'http' ||
    listener.tcpRequestContent?.some((rule) => rule.startsWith('switch-mode')) === true;
  // As in HAProxy, they hold for a connection that an HTTP cluster has made speak HTTP.
  if (!speaksHttp && httpOnly !== undefined && listener.asHaproxy === undefined)
    throw new FieldError([httpOnly], 'needs mode http');
  if (listener.routeFilters !== undefined && listener.defaultCluster !== undefined)
    throw new FieldError(['defaultCluster'], 'would pass by the route_filters; add a last route');
  const parts = new RouteParts(listener.routeFilters, language);
  const { routes, index } = yield* compileRoutes(
    listener.routes ?? [],
    speaksHttp ? 'http' : mode,
    language,
    parts,
  );
  const readsHello =
    !speaksHttp && listener.routes?.some(({ match }) => match?.hosts ?? match?.alpn) === true;
  const { forceCluster } = listener;
  const force =
    forceCluster === undefined ? null : language.compiler.condition(['forceCluster'], forceCluster);
  const own = compileFilters(listener.filters, language);
  const tracing = compileTracing(listener.tracing, language);
  const log = compileLog(listener, language);
  language.finish();
  const binds = compileBinds(listener);
  if (binds.length === 0) throw new FieldError(['binds'], 'a listener needs at least one address');
  const quics = binds.flatMap(({ quic }) => quic ?? []);
  return {
    binds,
    clusters: yield* namedClusters(listener),
    needs: [
      ...chainNeeds(listener),
      ...language.needs,
      ...binds.flatMap(({ tls }) => tls?.needs ?? []),
      ...quics.flatMap(({ acceptor }) => acceptor.needs),
    ],
    settings: {
      id: listener.id ?? 0,
      log,
      tracing,
      limits: gateLimits(listener),
      http2: compileHttp2(listener.http2),
      clientCertHeader: listener.clientCertHeader ?? 'set',
      literalHeaderRules: listener.literalHeaderRules === true,
      strictPaths: listener.strictPaths === true,
      refusesConnect: listener.refuseConnect === true,
      serverAlpn: listener.serverAlpn ? compileOffers(listener.serverAlpn) : null,
      tunnel: listener.tunnel ? checkTunnel(listener.tunnel, mode) : null,
      clientSource: listener.clientSource ?? null,
      lifetime: wait('lifetime', Infinity),
      handshakeTimeout: wait('handshake', 10_000),
      sniffTimeout: timeouts.inspect ?? 0,
      disabled: listener.disabled === true,
      dropsTrailers: listener.dropHttp1Trailers === true,
      keepIdleOnDrain: listener.keepIdleOnDrain === true,
      htmlErrors: listener.htmlErrors === true,
      unsafeTargets: listener.allowUnsafeTargets === true,
      headerCase: headerCase(listener.headerCase, listener.headerSpelling),
      hostFromTarget: listener.hostFromTarget === true,
      maxRequests: listener.maxRequests ?? Infinity,
      tarpitTimeout: wait('tarpit', 5000),
      clientFinTimeout: optionalTimeout(['timeouts', 'clientFin'], timeouts.clientFin),
      mode,
      direction: listener.direction ?? 'inbound',
      chains: compileChains(listener),
      rules,
      unroutedStatus: inRange(['unroutedStatus'], listener.unroutedStatus ?? 404, 400, 599),
      asHaproxy: listener.asHaproxy,
      lenient: listener.lenientRequests === true,
      filters: [
        ...filters,
        ...(log === null ? [] : [log]),
        ...(rules === null ? [] : [new RulesFilter(rules)]),
        ...own,
        ...(quics.length > 0 ? quicPart().advertise(listener, quics) : []),
        ...(readsHello ? [new HelloFilter(timeouts.inspect ?? HELLO_WAIT)] : []),
      ],
      router: new Router(routes, listener.defaultCluster, force, index, parts.shared),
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
