// Envoy's JWT filter.
import type * as spec from '../../model/generated/types.js';
import type { Part } from './part.js';
import { inlineOf, nameOf, optional } from './site.js';
import { escapeRegex, textMatchOf } from './terms.js';

function providerOf(name: string, provider: Part): spec.JwtProvider {
  const [local, remote] = [provider.part('local_jwks'), provider.part('remote_jwks')];
  const uri = remote?.need('http_uri');
  const skew = provider.number('clock_skew_seconds');
  const normalized = provider.part('normalize_payload_in_metadata');
  remote?.ignore('async_fetch', 'retry_policy');
  provider.ignore('header_in_metadata', 'failed_status_in_metadata', 'jwt_cache_config');
  return {
    name,
    issuer: provider.text('issuer'),
    audiences: optional(provider.texts('audiences')),
    jwksFile: local?.text('filename'),
    jwks: local && !local.has('filename') ? inlineOf(local) : undefined,
    remoteJwks: uri && {
      url: uri.text('uri'),
      cluster: nameOf(uri.text('cluster') ?? ''),
      timeout: uri.number('timeout'),
      cacheDuration: remote?.number('cache_duration'),
    },
    clockSkew: skew && 1000 * skew,
    requireExpiration: provider.flag('require_expiration'),
    maxLifetime: provider.number('max_lifetime'),
    subject: provider.has('subjects') ? textMatchOf(provider.need('subjects')) : undefined,
    fromHeaders: optional(
      provider
        .parts('from_headers')
        .map((one) => ({ name: one.text('name'), prefix: one.text('value_prefix') })),
    ),
    fromQuery: optional(provider.texts('from_params')),
    fromCookies: optional(provider.texts('from_cookies')),
    forward: provider.flag('forward'),
    payloadHeader: provider.text('forward_payload_header'),
    padPayloadHeader: provider.flag('pad_forward_payload_header'),
    reroute: provider.flag('clear_route_cache'),
    tokenName: provider.text('payload_in_metadata'),
    wordClaims: optional(normalized?.texts('space_delimited_claims') ?? []),
    claims: optional(
      provider
        .parts('claim_to_headers')
        .map((one) => ({ name: one.text('claim_name'), header: one.text('header_name') })),
    ),
  };
}

/** Null for one that any request meets. `known` are the providers' names. */
function requirementOf(
  part: Part | undefined,
  known: readonly string[],
): spec.JwtRequirement | null {
  if (part === undefined) return null;
  if (part.part('allow_missing')) return { allowMissing: true };
  if (part.part('allow_missing_or_failed')) return { allowFailed: true };
  const kind = part.which('requires_any', 'requires_all');
  if (kind !== undefined) {
    const members = part.need(kind).parts('requirements');
    if (members.length === 0) part.need(kind).refuse('requirements', 'is required');
    const branches = members.map(
      (one) => requirementOf(one, known) ?? one.refuse(null, 'must require something'),
    );
    return kind === 'requires_all' ? { all: branches } : anyOf(branches);
  }
  const own = part.part('provider_and_audiences');
  const provider = (own ?? part).text('provider_name');
  if (provider === undefined && own === undefined) return null;
  if (!known.includes(provider ?? ''))
    (own ?? part).refuse('provider_name', `there is no provider "${provider}"`);
  return { provider, audiences: own && optional(own.texts('audiences')) };
}

/** Among alternatives, allow_missing and allow_missing_or_failed only excuse the others. */
function anyOf(branches: readonly spec.JwtRequirement[]): spec.JwtRequirement {
  const excuses = branches.filter(({ provider, any, all }) => !(provider ?? any ?? all));
  const any = optional(branches.filter((branch) => !excuses.includes(branch)));
  return Object.assign({ any }, ...excuses);
}

function pathOf(match: Part): spec.TextMatch {
  const ignoreCase = match.flag('case_sensitive') === false;
  if (match.has('safe_regex')) return { regex: match.need('safe_regex').text('regex') };
  if (match.has('path_separated_prefix'))
    return {
      regex: `${escapeRegex(match.text('path_separated_prefix') as string)}(/.*)?`,
      ignoreCase,
    };
  if (match.text('prefix')?.includes('?')) match.refuse('prefix', 'cannot have a query here');
  return match.has('path')
    ? { exact: match.text('path'), ignoreCase }
    : { prefix: match.text('prefix') || '/', ignoreCase };
}

export function jwtOf(filter: Part, perRoute: Part | undefined): spec.Jwt | null {
  const providers = [...filter.entries('providers')].map(([name, provider]) =>
    providerOf(name, provider),
  );
  const known = [...filter.entries('providers').keys()];
  const ruleOf = (part: Part | undefined): spec.JwtRule => {
    const requirement = requirementOf(part, known);
    return requirement === null ? { mode: 'off' } : { requirement };
  };
  const named = new Map(
    [...filter.entries('requirement_map')].map(([name, one]) => [name, ruleOf(one)]),
  );
  const byName = (owner: Part): spec.JwtRule =>
    named.get(owner.text('requirement_name') ?? '') ??
    owner.refuse('requirement_name', 'is not in requirement_map');
  const rules = filter.parts('rules').map((rule) => ({
    path: pathOf(rule.need('match')),
    ...(rule.has('requirement_name') ? byName(rule) : ruleOf(rule.part('requires'))),
  }));
  const allowPreflights = filter.flag('bypass_cors_preflight');
  const bareRefusals = filter.flag('strip_failure_response');
  if (perRoute?.flag('disabled') || providers.length === 0) return null;
  return {
    providers,
    mode: 'off',
    asEnvoy: true,
    allowPreflights,
    bareRefusals,
    rules: optional(perRoute ? [byName(perRoute)] : rules),
  };
}
