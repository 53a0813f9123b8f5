// Envoy's HTTP filters. Envoy routes first, and a route may change any filter, so they run after routing.
import type { Filter } from '../../model/generated/types.js';
import { cacheOf } from './cache.js';
import { carriedFilterOf } from './carried.js';
import { basicAuthOf, originCheckOf } from './client-checks.js';
import { checkBodyReaders, compressorOf, decompressorOf } from './compressor.js';
import { corsOf } from './cors.js';
import { namedHostOf } from './forward-proxy.js';
import { authorizationOf } from './guards.js';
import { mutationsOf } from './header-edits.js';
import { healthEndpointOf } from './health-endpoint.js';
import { isIstioHttpFilter } from './istio.js';
import { jwtOf } from './jwt.js';
import { rateLimitOf } from './local-rate-limit.js';
import { luaOf } from './lua.js';
import { fixedMetadataOf, headerMetadataOf } from './metadata-filters.js';
import type { Part } from './part.js';
import { rateServiceOf } from './rate-service.js';
import { accessOf } from './rbac.js';
import type { Layer } from './rbac-metadata.js';
import { digestOf, type Site } from './site.js';
import { bufferOf, faultOf, sessionOf } from './traffic-filters.js';

/** The route, its virtual host and their configuration: the first that says something holds. */
export type Scopes = readonly Part[];

export interface Use {
  readonly name: string;
  readonly config: Part;
  /** What the nearest scope says in its place. */
  readonly own: Part | undefined;
  /** That, and what the farther ones say, for a filter that merges them. */
  readonly layers: readonly Part[];
  readonly scopes: Scopes;
  /** Unique in the listener. */
  readonly index: number;
  readonly listener: string;
  /** The connection manager's. */
  readonly statPrefix: string;
  readonly layer: Layer;
  readonly site: Site;
  /** Names the settings in use, wherever their filter, route and virtual host stand in their lists. */
  identify(): string;
}

function identityOf(scope: Part): unknown[] {
  return ['name', 'domains', 'match'].map((key) => scope.raw(key));
}

/** It is no filter of ours: the listener's translation reads it. */
export const ALPN_FILTER = 'istio.envoy.config.filter.http.alpn.v2alpha1.FilterConfig';

function carriedOf({ name, config, own, identify }: Use): Filter {
  return carriedFilterOf(own ?? config, own === undefined ? name : `${name}.${identify()}`);
}

/** An empty result is no filter. */
const KINDS: Record<string, ((use: Use) => Filter) | undefined> = {
  'rbac.RBAC': ({ config, own, statPrefix, layer }) => ({
    access: accessOf(
      own === undefined ? config : own.part('rbac'),
      layer,
      `http.${statPrefix}`,
      config,
    ),
  }),
  'jwt_authn.JwtAuthentication': ({ config, own }) => ({ jwt: jwtOf(config, own) ?? undefined }),
  'ext_authz.ExtAuthz': authorizationOf,
  'cors.Cors'({ layers, scopes }) {
    const older = (): Part[] =>
      scopes.flatMap((scope) => (scope.part('route') ?? scope).part('cors') ?? []);
    const cors = corsOf(layers.length > 0 ? layers : older());
    // Envoy applies no policy on a route that answers by itself.
    const answers = scopes.at(0)?.which('redirect', 'direct_response') !== undefined;
    return cors === null || answers ? {} : { cors: { ...cors, permissive: true } };
  },
  'compressor.Compressor': compressorOf,
  'decompressor.Decompressor': decompressorOf,
  'cache.CacheConfig': cacheOf,
  'health_check.HealthCheck': healthEndpointOf,
  'basic_auth.BasicAuth': basicAuthOf,
  'csrf.CsrfPolicy': originCheckOf,
  'header_to_metadata.Config': headerMetadataOf,
  'set_metadata.Config': fixedMetadataOf,
  'grpc_http1_bridge.Config': ({ config }) => ({
    grpcBridge: {
      bareMessages: config.flag('upgrade_protobuf_to_grpc'),
      dropQuery: config.flag('ignore_query_parameters'),
    },
  }),
  [ALPN_FILTER]: () => ({}),
  'pillion.v1.Filter': carriedOf,
  'pillion.v1.Rules': carriedOf,
  'dynamic_forward_proxy.FilterConfig'({ config }) {
    namedHostOf(config);
    return {};
  },
  'header_mutation.HeaderMutation': ({ config, layers }) => ({
    headers: mutationsOf(config, layers),
  }),
  'lua.Lua': luaOf,
  'buffer.Buffer': bufferOf,
  'fault.HTTPFault': faultOf,
  'local_ratelimit.LocalRateLimit': rateLimitOf,
  'ratelimit.RateLimit': rateServiceOf,
  'stateful_session.StatefulSession': sessionOf,
  'grpc_web.GrpcWeb': () => ({ grpcWeb: {} }),
};

/** Envoy has these and would enforce them, so to skip one would let in what it keeps out. */
const GUARDS =
  /filters\.http\.(api_key_auth|basic_auth|csrf|ext_authz|jwt_authn|oauth2|rate_limit_quota|ratelimit|rbac)\./;

/** These may write any metadata, so a policy cannot take what it does not know for absent. */
const WRITERS = ['lua.Lua', 'header_to_metadata.Config', 'set_metadata.Config'];

/** These read the settings of every scope, and not only of the nearest. */
const MERGING = ['ext_authz.ExtAuthz', 'cors.Cors', 'header_mutation.HeaderMutation'];

/** Envoy also finds a filter by the type of its routes' settings. If that message is empty, the filter has its defaults. */
const BY_ROUTE_TYPE: Record<string, string | undefined> = {
  'cors.CorsPolicy': 'cors.Cors',
  'rbac.RBACPerRoute': 'rbac.RBAC',
  'header_mutation.HeaderMutationPerRoute': 'header_mutation.HeaderMutation',
  'lua.LuaPerRoute': 'lua.Lua',
};

function kindOf(config: Part): string {
  const kind = config.type.replace('filters.http.', '');
  return config.isEmpty ? (BY_ROUTE_TYPE[kind] ?? kind) : kind;
}

function isWrapper(entry: Part): boolean {
  return entry.type === 'config.route.FilterConfig';
}

/** The settings in an entry of `typed_per_filter_config`. One without any only turns the filter on or off. */
function settingsOf(entry: Part, name: string, filter: Part): Part | undefined {
  const settings = isWrapper(entry) ? entry.part('config') : entry;
  const skippable = isWrapper(entry) && entry.flag('is_optional');
  const off = isWrapper(entry) && entry.flag('disabled');
  if (settings === undefined || settings.type === '') return undefined;
  if (!off && settings.type.startsWith(filter.type.replace(/\w+$/, ''))) return settings;
  if (!off && !skippable) settings.refuse(null, `is not for the filter ${name}`);
  settings.skip();
  return undefined;
}

function filterName(name: string, index: number): string {
  const short = name.replace('envoy.filters.http.', '').replace(/[^\w.-]/g, '_');
  return `${short.slice(0, 56)}.${index}`;
}

export class HttpFilters {
  private readonly chain: { name: string; config: Part; disabled: boolean }[] = [];
  private readonly statPrefix: string;
  private readonly layer = { name: 'http' as const, skipsFilters: false };

  constructor(
    manager: Part,
    private readonly listener: string,
    private readonly site: Site,
  ) {
    this.statPrefix = manager.text('stat_prefix') ?? '';
    for (const filter of manager.parts('http_filters')) {
      const [name = '', config, skippable] = [
        filter.text('name'),
        filter.part('typed_config'),
        filter.flag('is_optional'),
      ];
      const kind = config === undefined ? '' : kindOf(config);
      if (
        kind === 'router.Router' ||
        (config === undefined && name === 'envoy.filters.http.router')
      )
        continue;
      if (config !== undefined && isIstioHttpFilter(config)) continue;
      if (WRITERS.includes(kind)) this.layer.skipsFilters = true;
      if (config !== undefined && KINDS[kind] !== undefined)
        this.chain.push({ name, config, disabled: filter.flag('disabled') === true });
      else if (skippable && !GUARDS.test(config?.type ?? `${name}.`)) {
        this.layer.skipsFilters = true;
        filter.note(`the optional filter ${name}`);
        filter.skip();
      } else (config ?? filter).unsupported();
    }
    checkBodyReaders(this.chain.map(({ config }) => config));
  }

  /** Of every filter that `of` can give, in order. */
  get names(): string[] {
    return this.chain.map(({ name }, index) => filterName(name, index));
  }

  /** One of them may pass a route's metadata to a service or a bucket. */
  get readRouteMetadata(): boolean {
    return this.chain.some(({ config }) =>
      config.which('route_metadata_context_namespaces', 'rate_limits'),
    );
  }

  /** Envoy asks no authorization service about a request that has no route. A route chosen later still has its own. */
  get droppedWithoutRoute(): Filter[] {
    return this.chain.flatMap(({ name, config }, index) => {
      const isDropped = config.type === 'filters.http.ext_authz.ExtAuthz';
      return isDropped ? [{ name: filterName(name, index) }] : [];
    });
  }

  /** With no scope it reads each filter's own settings whole, whatever routes put in their place. */
  of(scopes: Scopes): Filter[] {
    const given = scopes.map((scope) => scope.entries('typed_per_filter_config'));
    // What is for a filter that is not in the chain, or is hidden by a nearer scope, has no effect in Envoy either.
    for (const entry of given.flatMap((map) => [...map.values()])) entry.allowUnread();
    for (const holder of scopes.map((scope) => scope.part('route') ?? scope)) {
      holder.part('cors')?.allowUnread();
      holder.flag('include_vh_rate_limits');
    }
    return this.chain.flatMap(({ name, config, disabled }, index) => {
      const kind = kindOf(config);
      const entries = given.flatMap((map) => map.get(name) ?? []);
      const layers: Part[] = [];
      for (const entry of entries) {
        if (layers.length > 0 && !MERGING.includes(kind)) break;
        entry.requireRead();
        const settings = settingsOf(entry, name, config);
        if (settings !== undefined) layers.push(settings);
      }
      const own = layers.at(0);
      const identify = (): string => {
        const namesakes = this.chain.slice(0, index).filter((one) => one.name === name).length;
        const givesOwn = (map: Map<string, Part>): boolean =>
          map.has(name) && settingsOf(map.get(name) as Part, name, config) === own;
        const owners = own === undefined ? [] : scopes.slice(given.findIndex(givesOwn));
        return digestOf([name, namesakes, owners.map(identityOf)]);
      };
      const use = {
        name,
        config,
        own,
        layers,
        scopes,
        index,
        listener: this.listener,
        statPrefix: this.statPrefix,
        layer: this.layer,
        site: this.site,
        identify,
      };
      const filter = KINDS[kind]?.(use) ?? {};
      const nearest = entries.at(0);
      const off = nearest === undefined ? disabled : isWrapper(nearest) && nearest.flag('disabled');
      const acts = Object.entries(filter).some(
        ([key, value]) => key !== 'condition' && value !== undefined,
      );
      return acts && !off ? [{ ...filter, name: filterName(name, index) }] : [];
    });
  }
}
