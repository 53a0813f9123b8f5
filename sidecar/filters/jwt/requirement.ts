// Judges a request by a tree of requirements, trying its branches in order.
import { didYouMean } from '../../base/suggest.js';
import type { RequestHead } from '../../http/message.js';
import type { JwtRequirement } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import type { Stream } from '../../stream/stream.js';
import type { Fault, Provider, Token } from './provider.js';

/** For one provider in one request, as each may cost a signature check. */
const MAX_TOKENS = 4;

export interface Finding {
  readonly provider: Provider;
  readonly text: string;
  readonly result: Token | Fault;
}

/** Why a request does not pass, and with which token. */
export interface Shortfall {
  readonly fault: Fault;
  readonly text?: string;
}

/** It adds each token that it examines to `findings`. Null means that the requirement is met. */
export type Judge = (stream: Stream, findings: Finding[]) => Shortfall | null;

const MISSING: Shortfall = { fault: 'missing' };

export function isGood({ result }: Finding): boolean {
  return typeof result !== 'string';
}

export function examine(stream: Stream, provider: Provider, audiences?: string[]): Finding[] {
  const texts = provider.places.find(stream.request as RequestHead);
  return texts.map((text) => ({
    provider,
    text,
    result: texts.length > MAX_TOKENS ? 'malformed' : provider.judge(stream, text, audiences),
  }));
}

export function providerNamed(providers: readonly Provider[], name: string): Provider {
  const names = providers.map(({ spec }) => spec.name ?? '');
  if (names.includes(name)) return providers[names.indexOf(name)];
  throw new Error(`there is no provider "${name}"${didYouMean(name, names)}`);
}

function shortfallOf(found: readonly Finding[]): Shortfall | null {
  if (found.length === 0) return MISSING;
  const bad = found.findLast((finding) => !isGood(finding));
  return bad === undefined ? null : { fault: bad.result as Fault, text: bad.text };
}

/** Less the tokens that an earlier branch has accepted and will remove. */
function unclaimed(found: readonly Finding[], earlier: readonly Finding[]): Finding[] {
  const taken = earlier.filter((one) => isGood(one) && !one.provider.spec.forward);
  return found.filter(({ text }) => !taken.some((one) => one.text === text));
}

function byProvider(provider: Provider, audiences: string[] | undefined): Judge {
  return (stream, findings) => {
    const found = unclaimed(examine(stream, provider, audiences), findings);
    const shortfall = shortfallOf(found);
    // A good token beside a bad one gives no claims.
    findings.push(...(shortfall === null ? found : found.filter((one) => !isGood(one))));
    return shortfall;
  };
}

function byIssuer(providers: readonly Provider[]): Judge {
  return (stream, findings) => {
    const tried = providers.flatMap((provider) => examine(stream, provider));
    const found = unclaimed(tried, findings);
    const best = [...new Set(found.map(({ text }) => text))].map((text) => {
      const own = found.filter((one) => one.text === text);
      return own.find(isGood) ?? own.find(({ result }) => result !== 'wrong_issuer') ?? own[0];
    });
    findings.push(...best);
    return shortfallOf(best);
  };
}

function byAny(branches: readonly Judge[]): Judge {
  return (stream, findings) => {
    let telling = MISSING;
    for (const branch of branches) {
      const shortfall = branch(stream, findings);
      if (shortfall === null) return null;
      // These two only say that the token is not for that branch.
      const isVague = shortfall.fault === 'missing' || shortfall.fault === 'wrong_issuer';
      if (!isVague || telling.fault === 'missing') telling = shortfall;
    }
    return telling;
  };
}

function byAll(branches: readonly Judge[]): Judge {
  return (stream, findings) => {
    for (const branch of branches) {
      const shortfall = branch(stream, findings);
      if (shortfall !== null) return shortfall;
    }
    return null;
  };
}

function compileBranch(spec: JwtRequirement, providers: readonly Provider[]): Judge {
  const { provider, audiences } = spec;
  const [kind, rival] = (['provider', 'any', 'all'] as const).filter((key) => spec[key]);
  if (rival !== undefined) throw new FieldError([rival], `cannot be given together with "${kind}"`);
  if (audiences !== undefined && provider === undefined)
    throw new FieldError(['audiences'], 'needs a provider');
  if (kind === undefined) return byIssuer(providers);
  if (kind === 'provider') {
    const named = within([kind], () => providerNamed(providers, provider as string));
    return byProvider(named, audiences);
  }
  const branches = (spec[kind] as JwtRequirement[]).map((branch, index) =>
    within([kind, index], () => compileRequirement(branch, providers)),
  );
  return kind === 'any' ? byAny(branches) : byAll(branches);
}

export function compileRequirement(spec: JwtRequirement, providers: readonly Provider[]): Judge {
  const judge = compileBranch(spec, providers);
  return (stream, findings) => {
    const shortfall = judge(stream, findings);
    const isExcused = spec.allowFailed || (spec.allowMissing && shortfall?.fault === 'missing');
    return isExcused ? null : shortfall;
  };
}
