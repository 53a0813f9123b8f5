// Lets a request pass only with the tokens that it needs.
import { didYouMean } from '../../base/suggest.js';
import { Failure } from '../../http/failure.js';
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
import { FAULTS, Provider, type Fault, type Token } from './provider.js';

const MAX_PROVIDERS = 64;
/** For one provider in one request, as each may cost a signature check. */
const MAX_TOKENS = 4;

interface Requirement {
  matches(request: RequestHead): boolean;
  readonly mode: JwtMode;
  readonly providers: readonly Provider[];
  readonly audiences: string[] | undefined;
}

interface Finding {
  readonly provider: Provider;
  readonly text: string;
  readonly result: Token | Fault;
}

class Refusal extends Failure {
  readonly challenge: string | null;

  constructor(filter: string, fault: Fault) {
    const status = { keys_unavailable: 503, wrong_audience: 403 }[fault as string] ?? 401;
    super('denied', `by filter ${filter}: ${fault}`, 'answered', status);
    const error = fault === 'missing' ? '' : ` error="invalid_token", error_description="${fault}"`;
    this.challenge = status === 503 ? null : `Bearer${error}`;
  }
}

/** Null if the request may pass. */
function faultOf({ mode, providers }: Requirement, findings: readonly Finding[]): Fault | null {
  const among = (some: readonly Finding[]): Fault | null =>
    some.some(({ result }) => typeof result !== 'string')
      ? null
      : (FAULTS.findLast((fault) => some.some(({ result }) => result === fault)) ?? 'missing');
  if (mode === 'permissive' || (mode === 'optional' && findings.length === 0)) return null;
  if (mode !== 'all') return among(findings);
  const faults = providers.map((one) => among(findings.filter(({ provider }) => provider === one)));
  return faults.find((fault) => fault !== null) ?? null;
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
  private readonly requirements: readonly Requirement[];
  /** A claim's header, or a token's under a spelling in which it would not be examined. */
  private readonly isForged: NameTest;
  /** A claim's header or a token's. */
  private readonly isGuarded: NameTest;
  private readonly parameters: ReadonlySet<string>;
  private readonly allowsPreflights: boolean;

  constructor({ providers = [], rules = [], mode, allowPreflights }: Jwt, site: FilterSite) {
    if (providers.length === 0 || providers.length > MAX_PROVIDERS)
      throw new FieldError(['providers'], `must have from 1 to ${MAX_PROVIDERS}`);
    this.name = site.name;
    this.allowsPreflights = allowPreflights === true;
    this.providers = providers.map((spec, index) => {
      const here = ['providers', index];
      if (spec.name && providers.findIndex(({ name }) => name === spec.name) < index)
        throw new FieldError([...here, 'name'], `another provider is called "${spec.name}"`);
      const name = spec.remoteJwks?.cluster;
      if (name) site.need([...here, 'remoteJwks', 'cluster'], { kind: 'cluster', name });
      return within(here, () => new Provider(spec, site.local, this.events));
    });
    this.requirements = [...rules, { mode }].map((rule, index) =>
      within(['rules', index], () => this.compileRule(rule)),
    );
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
      stream.fail(new Refusal(this.name, 'missing'));
      return Verdict.Continue;
    }
    request.headers.removeIf(this.isForged);
    stream.withholdTrailers(this.isGuarded);
    const requirement = this.requirements.find((one) => one.matches(request)) as Requirement;
    if (requirement.mode === 'off' || (this.allowsPreflights && isPreflight(request)))
      return Verdict.Continue;
    return this.decide(stream, requirement, []);
  }

  onSend({ failure, response }: Stream): void {
    if (failure instanceof Refusal && failure.challenge !== null)
      response?.headers.set('www-authenticate', failure.challenge);
  }

  /** `awaited` has the providers whose keys this request has waited for, which it does once each. */
  private decide(stream: Stream, requirement: Requirement, awaited: Provider[]): Verdict {
    const findings = this.examine(stream, requirement);
    const fault = faultOf(requirement, findings);
    if (fault !== null || requirement.mode === 'permissive') {
      const again = (): void =>
        stream.guard(() => {
          if (this.decide(stream, requirement, awaited) === Verdict.Continue && !stream.over)
            stream.resume();
        });
      for (const { provider, result } of findings) {
        const lacksKey = result === 'unknown_key' || result === 'keys_unavailable';
        if (!lacksKey || awaited.includes(provider)) continue;
        awaited.push(provider);
        if (provider.remote?.refresh(stream, again)) return Verdict.Pause;
      }
    }
    const good = findings.filter(({ result }) => typeof result !== 'string');
    if (!stream.dry) this.events[fault ?? (good.length > 0 ? 'verified' : 'anonymous')]++;
    if (fault !== null) stream.fail(new Refusal(this.name, fault));
    else this.admit(stream, requirement.mode === 'permissive' ? good : findings, good);
    return Verdict.Continue;
  }

  private examine(stream: Stream, { providers, audiences }: Requirement): Finding[] {
    const findings: Finding[] = [];
    for (const provider of providers) {
      const texts = provider.places.find(stream.request as RequestHead);
      for (const text of texts) {
        const tooMany = texts.length > MAX_TOKENS;
        const result = tooMany ? 'malformed' : provider.judge(stream, text, audiences);
        findings.push({ provider, text, result });
      }
    }
    return findings;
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
    const { path, methods = [], mode = 'any', providers = [], audiences } = rule;
    const isPath = path === undefined ? null : compileMatch(['path'], path);
    const bad = methods.findIndex((method) => !/^[A-Z-]+$/.test(method));
    if (bad >= 0) throw new FieldError(['methods', bad], 'is not an upper-case method name');
    const names = this.providers.map(({ spec }) => spec.name ?? '');
    const chosen = providers.map((name, index) => {
      if (names.includes(name)) return this.providers[names.indexOf(name)];
      const reason = `there is no provider "${name}"${didYouMean(name, names)}`;
      throw new FieldError(['providers', index], reason);
    });
    return {
      matches: (request) =>
        (methods.length === 0 || methods.includes(request.method)) &&
        (isPath === null || isPath(request.path)),
      mode,
      providers: chosen.length > 0 ? chosen : this.providers,
      audiences: audiences?.length ? audiences : undefined,
    };
  }
}

export const create: FilterKind<Jwt> = (spec, site) => new JwtFilter(spec, site);
