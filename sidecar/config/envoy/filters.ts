// Envoy's HTTP filters. Envoy routes first, and a route may change any filter, so each route gets its own list.
import type { Fault, Filter } from '../../model/generated/types.js';
import { authorizationOf, corsOf, jwtOf } from './guards.js';
import type { Part } from './part.js';
import { chanceTerm, rbacRules } from './rbac.js';
import { statusNamed } from './schema.js';
import { digestOf, percentOf } from './site.js';
import { headerTerms } from './terms.js';

/** The route, its virtual host and their configuration: the first that says something holds. */
export type Scopes = readonly Part[];

interface Use {
  readonly config: Part;
  /** What the scopes say in its place. */
  readonly own: Part | undefined;
  readonly scopes: Scopes;
  /** Unique in the listener. */
  readonly index: number;
  readonly listener: string;
}

function faultOf({ config, own }: Use): Filter {
  const fault = own ?? config;
  const [delay, abort] = [fault.part('delay'), fault.part('abort')];
  const terms = fault.parts('headers').flatMap(headerTerms);
  const result: Fault = {
    delay: delay?.number('fixed_delay'),
    delayPercent: percentOf(delay?.part('percentage'), 0),
    abortStatus: abort?.number('http_status'),
    abortGrpcStatus: abort?.number('grpc_status'),
    abortPercent: percentOf(abort?.part('percentage'), 0),
  };
  const acts = result.delay || result.abortStatus || result.abortGrpcStatus;
  return acts
    ? { fault: result, condition: terms.length > 0 ? `if ${terms.join(' ')}` : undefined }
    : {};
}

/** A bucket that fills at a rate becomes a window in which its whole content may be taken. */
function rateLimitOf({ config, own, listener, index }: Use): Filter {
  const limit = own ?? config;
  const bucket = limit.part('token_bucket');
  const terms = ['filter_enabled', 'filter_enforced'].map((key) => chanceTerm(limit.part(key), 0));
  const status = limit.part('status')?.text('code');
  if (status !== undefined && statusNamed(status) !== 429)
    limit.refuse('status', 'is supported only as TooManyRequests');
  limit.ignore('response_headers_to_add', 'enable_x_ratelimit_headers');
  if (bucket === undefined) return {};
  const [requests = 1, refill = 1, interval = 1000] = [
    'max_tokens',
    'tokens_per_fill',
    'fill_interval',
  ].map((key) => bucket.number(key));
  const rateLimit = {
    requests,
    per: Math.ceil(interval * Math.max(1, requests / refill)),
    bucket: `${listener}.${index}.${digestOf(limit.path)}`,
    maxKeys: 1,
  };
  return terms.includes('FALSE')
    ? {}
    : {
        rateLimit,
        condition: terms.every((term) => term === 'TRUE') ? undefined : `if ${terms.join(' ')}`,
      };
}

/** An empty result is no filter. */
const KINDS: Record<string, ((use: Use) => Filter) | undefined> = {
  'rbac.RBAC'({ config, own, index }) {
    const httpRequest = rbacRules(
      own === undefined ? config : own.part('rbac'),
      `rbac${index}`,
      true,
    );
    return httpRequest.length > 0 ? { rules: { httpRequest } } : {};
  },
  'jwt_authn.JwtAuthentication': ({ config, own }) => ({ jwt: jwtOf(config, own) ?? undefined }),
  'ext_authz.ExtAuthz': ({ config, own }) => ({
    externalAuthorization: authorizationOf(config, own) ?? undefined,
  }),
  'cors.Cors': ({ own, scopes }) => ({
    cors:
      corsOf(
        own ?? scopes.map((scope) => (scope.part('route') ?? scope).part('cors')).find(Boolean),
      ) ?? undefined,
  }),
  'fault.HTTPFault': faultOf,
  'local_ratelimit.LocalRateLimit': rateLimitOf,
};

export class HttpFilters {
  private readonly chain: { name: string; config: Part; disabled: boolean }[] = [];

  constructor(
    manager: Part,
    private readonly listener: string,
  ) {
    for (const filter of manager.parts('http_filters')) {
      const [name = '', config, skippable] = [
        filter.text('name'),
        filter.part('typed_config'),
        filter.flag('is_optional'),
      ];
      const kind = config?.type.replace('filters.http.', '') ?? '';
      if (
        kind === 'router.Router' ||
        (config === undefined && name === 'envoy.filters.http.router')
      )
        continue;
      if (config !== undefined && KINDS[kind] !== undefined)
        this.chain.push({ name, config, disabled: filter.flag('disabled') === true });
      else if (skippable) {
        filter.note(`the optional filter ${name}`);
        filter.skip();
      } else (config ?? filter).unsupported();
    }
  }

  /** With no scope it reads each filter's own settings whole, whatever routes put in their place. */
  of(scopes: Scopes): Filter[] {
    // What is for a filter that is not in the chain, or is hidden by a nearer scope, has no effect in Envoy either.
    const given = scopes.map((scope) => scope.entries('typed_per_filter_config'));
    const chosen = this.chain.map(({ name }) => given.find((map) => map.has(name))?.get(name));
    for (const part of given.flatMap((map) => [...map.values()]))
      if (!chosen.includes(part)) part.allowUnread();
    return this.chain.flatMap(({ name, config, disabled }, index) => {
      const wrapper =
        chosen[index]?.type === 'config.route.FilterConfig' ? chosen[index] : undefined;
      const own = wrapper === undefined ? chosen[index] : wrapper.part('config');
      wrapper?.flag('is_optional');
      chosen[index]?.requireRead();
      if (
        own !== undefined &&
        own.type !== '' &&
        !own.type.startsWith(config.type.replace(/\w+$/, ''))
      )
        own.refuse(null, `is not for the filter ${name}`);
      const filter =
        KINDS[config.type.replace('filters.http.', '')]?.({
          config,
          own: own?.type === '' ? undefined : own,
          scopes,
          index,
          listener: this.listener,
        }) ?? {};
      const off = wrapper?.flag('disabled') ?? (disabled && chosen[index] === undefined);
      const acts = Object.entries(filter).some(
        ([key, value]) => key !== 'condition' && value !== undefined,
      );
      return acts && !off
        ? [
            {
              ...filter,
              name: `${name
                .replace('envoy.filters.http.', '')
                .replace(/[^\w.-]/g, '_')
                .slice(0, 56)}.${index}`,
            },
          ]
        : [];
    });
  }
}
