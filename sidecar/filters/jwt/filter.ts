// Lets a request pass only with the tokens that it needs.
import { loadPart } from '../../base/load.js';
import type { RequestHead } from '../../http/message.js';
import { inAnySpelling, type NameTest } from '../../http/spellings.js';
import type { Jwt, JwtMode, JwtRule } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { Verdict, type Filter, type FilterHooks } from '../../stream/filter.js';
import type { Stream } from '../../stream/stream.js';
import { isPreflight } from '../cors.js';
import { compileMatch } from '../fields.js';
import type { FilterKind, FilterSite } from '../kind.js';
import { parametersOf, withParameters } from '../query.js';
import { refuseWithText } from '../refusal.js';
import { rerouted } from '../reroute.js';
import type * as AsEnvoy from './as-envoy.js';
import { FAULTS, Provider, type Fault, type Token } from './provider.js';
import { Refusal } from './refusal.js';
import {
  compileRequirement,
  examine,
  isGood,
  providerNamed,
  type Finding,
  type Judge,
  type Shortfall,
} from './requirement.js';

const MAX_PROVIDERS = 64;

interface Requirement {
  matches(request: RequestHead): boolean;
  /** Null if no token is verified. */
  readonly judge: Judge | null;
  /** A bad token may be let through, and is then passed on. */
  readonly lenient: boolean;
}

/** Null if the request may pass. */
function faultOf(
  mode: JwtMode,
  providers: readonly Provider[],
  findings: readonly Finding[],
): Fault | null {
  const among = (some: readonly Finding[]): Fault | null =>
    some.some(isGood)
      ? null
      : (FAULTS.findLast((fault) => some.some(({ result }) => result === fault)) ?? 'missing');
  if (mode === 'permissive' || (mode === 'optional' && findings.length === 0)) return null;
  if (mode !== 'all') return among(findings);
  const faults = providers.map((one) => among(findings.filter(({ provider }) => provider === one)));
  return faults.find((fault) => fault !== null) ?? null;
}

function byMode(mode: JwtMode, providers: readonly Provider[], audiences?: string[]): Judge {
  return (stream, findings) => {
    for (const provider of providers) findings.push(...examine(stream, provider, audiences));
    const fault = faultOf(mode, providers, findings);
    return fault && { fault, text: findings.find(({ result }) => result === fault)?.text };
  };
}

function usualRefusal(filter: string, fault: Fault): Refusal {
  if (fault === 'keys_unavailable') return new Refusal(filter, fault, 503, null);
  const error = fault === 'missing' ? '' : ` error="invalid_token", error_description="${fault}"`;
  return new Refusal(filter, fault, fault === 'wrong_audience' ? 403 : 401, `Bearer${error}`);
}

class JwtFilter implements Filter, FilterHooks {
  readonly name: string;
  readonly explains = true;
  readonly events = {
    ...(Object.fromEntries(FAULTS.map((fault) => [fault, 0])) as Record<Fault, number>),
    verified: 0,
    anonymous: 0,
    cache_hit: 0,
    jwks_fetched: 0,
    jwks_failed: 0,
    jwks_timeout: 0,
    jwks_throttled: 0,
  };
  private readonly providers: readonly Provider[];
  /** The last matches every request. */
  private readonly reroutes: boolean;
  private readonly requirements: readonly Requirement[];
  /** A claim's header, or a token's under a spelling in which it would not be examined. */
  private readonly isForged: NameTest;
  /** A claim's header or a token's. */
  private readonly isGuarded: NameTest;
  private readonly parameters: ReadonlySet<string>;
  private readonly allowsPreflights: boolean;
  private readonly refusesBarely: boolean;
  private readonly envoy: typeof AsEnvoy | null;

  constructor(jwt: Jwt, site: FilterSite) {
    const { providers = [], rules = [], mode, allowPreflights, asEnvoy } = jwt;
    this.envoy = asEnvoy ? loadPart(() => import('./as-envoy.js')) : null;
    if (providers.length === 0 || providers.length > MAX_PROVIDERS)
      throw new FieldError(['providers'], `must have from 1 to ${MAX_PROVIDERS}`);
    this.name = site.name;
    this.allowsPreflights = allowPreflights === true;
    this.refusesBarely = jwt.bareRefusals === true;
    this.providers = providers.map((spec, index) => {
      const here = ['providers', index];
      if (spec.name && providers.findIndex(({ name }) => name === spec.name) < index)
        throw new FieldError([...here, 'name'], `another provider is called "${spec.name}"`);
      const name = spec.remoteJwks?.cluster;
      // Envoy serves without that cluster, and refuses only the tokens that need its keys.
      if (name && !asEnvoy)
        site.need([...here, 'remoteJwks', 'cluster'], { kind: 'cluster', name });
      return within(here, () => new Provider(spec, site.local, this.events, this.envoy));
    });
    this.requirements = [...rules, { mode }].map((rule, index) =>
      within(['rules', index], () => this.compileRule(rule)),
    );
    this.reroutes = this.providers.some(({ spec }) => spec.reroute);
    const ofClaims = this.providers.flatMap(({ claims }) => claims.headers);
    const ofTokens = this.providers.flatMap(({ places }) => places.headers.map(({ name }) => name));
    const examined = ofTokens.filter((name) => !ofClaims.includes(name));
    this.isGuarded = inAnySpelling(...new Set([...ofClaims, ...ofTokens]));
    this.isForged = (name) => this.isGuarded(name) && !examined.includes(name);
    this.parameters = new Set(this.providers.flatMap(({ places }) => places.query));
  }

  attach(stream: Stream): FilterHooks {
    // Logs show the target as it came. This runs before any rule can end the stream.
    const target = stream.originalTarget;
    if (this.parameters.size > 0 && target.includes('?')) {
      const texts = parametersOf(target).map(({ name, text }) =>
        this.parameters.has(name) ? `${text.split('=', 1)[0]}=redacted` : text,
      );
      Object.assign(stream, { originalTarget: withParameters(target, texts) });
    }
    return this;
  }

  onRequest(stream: Stream): Verdict {
    const { request } = stream;
    if (request === null) {
      stream.fail(usualRefusal(this.name, 'missing'));
      return Verdict.Continue;
    }
    const { count } = request.headers;
    request.headers.removeIf(this.isForged);
    stream.withholdTrailers(this.isGuarded);
    const requirement = this.requirements.find((one) => one.matches(request)) as Requirement;
    // A forged claim may have chosen the route.
    const wasForged = this.reroutes && request.headers.count < count;
    if (requirement.judge === null || (this.allowsPreflights && isPreflight(request)))
      return wasForged ? rerouted(stream) : Verdict.Continue;
    return this.decide(stream, requirement, [], wasForged);
  }

  onSend({ failure, response }: Stream): void {
    if (failure instanceof Refusal && failure.challenge !== null)
      response?.headers.set('www-authenticate', failure.challenge);
  }

  /** `awaited` has the providers whose keys this request has waited for, which it does once each. */
  private decide(
    stream: Stream,
    requirement: Requirement,
    awaited: Provider[],
    wasForged: boolean,
  ): Verdict {
    const findings: Finding[] = [];
    const shortfall = requirement.judge?.(stream, findings) ?? null;
    const good = findings.filter(isGood);
    if (shortfall !== null || (requirement.lenient && good.length < findings.length)) {
      const again = (): void =>
        stream.guard(() => {
          if (
            this.decide(stream, requirement, awaited, wasForged) === Verdict.Continue &&
            !stream.over
          )
            stream.resume();
        });
      for (const { provider, result } of findings) {
        const lacksKey = result === 'unknown_key' || result === 'keys_unavailable';
        if (!lacksKey || awaited.includes(provider)) continue;
        awaited.push(provider);
        if (provider.remote?.refresh(stream, again)) return Verdict.Pause;
      }
    }
    const event = shortfall?.fault ?? (good.length > 0 ? 'verified' : 'anonymous');
    if (!stream.dry) this.events[event]++;
    if (shortfall !== null) this.refuse(stream, shortfall);
    else this.admit(stream, requirement.lenient ? good : findings, good);
    const mayMove = wasForged || good.some(({ provider }) => provider.spec.reroute);
    return mayMove ? rerouted(stream) : Verdict.Continue;
  }

  private refuse(stream: Stream, { fault, text }: Shortfall): void {
    const { envoy, name } = this;
    if (envoy === null) return stream.fail(usualRefusal(name, fault));
    const request = stream.request as RequestHead;
    const scheme = request.headers.get('x-forwarded-proto') ?? 'http';
    const challenge = envoy.challengeFor(fault, request, scheme);
    const words = envoy.wordsFor(fault, text);
    const status = fault === 'wrong_audience' ? 403 : 401;
    if (this.refusesBarely) return stream.fail(new Refusal(name, fault, status, null, words));
    refuseWithText(stream, new Refusal(name, fault, status, challenge, words), words);
  }

  /** A bad token beside a good one goes too, or the server might believe it. */
  private admit(stream: Stream, findings: readonly Finding[], good: readonly Finding[]): void {
    for (const { provider, text } of findings) {
      if (!good.some((one) => one.text === text && one.provider.spec.forward))
        provider.places.remove(stream.request as RequestHead, text);
    }
    // The first token has the last word.
    for (const { provider, result } of good.toReversed())
      provider.claims.pass(stream, result as Token);
  }

  private compileRule(rule: JwtRule): Requirement {
    const { path, methods = [] } = rule;
    const isPath = path === undefined ? null : compileMatch(['path'], path);
    const bad = methods.findIndex((method) => !/^[A-Z-]+$/.test(method));
    if (bad >= 0) throw new FieldError(['methods', bad], 'is not an upper-case method name');
    return {
      matches: (request) =>
        (methods.length === 0 || methods.includes(request.method)) &&
        (isPath === null || isPath(request.path)),
      judge: this.compileJudge(rule),
      lenient: rule.mode === 'permissive' || rule.requirement !== undefined,
    };
  }

  private compileJudge(rule: JwtRule): Judge | null {
    const { mode = 'any', providers = [], audiences, requirement } = rule;
    if (requirement !== undefined) {
      const rival = (['mode', 'providers', 'audiences'] as const).find((key) => rule[key]);
      if (rival !== undefined)
        throw new FieldError([rival], 'cannot be given together with "requirement"');
      return within(['requirement'], () => compileRequirement(requirement, this.providers));
    }
    const named = providers.map((name, index) =>
      within(['providers', index], () => providerNamed(this.providers, name)),
    );
    const chosen = named.length > 0 ? named : this.providers;
    return mode === 'off' ? null : byMode(mode, chosen, audiences?.length ? audiences : undefined);
  }
}

export const create: FilterKind<Jwt> = (spec, site) => new JwtFilter(spec, site);
