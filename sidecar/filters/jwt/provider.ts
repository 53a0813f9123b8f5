// Judges tokens for one issuer, and remembers those whose signatures it has verified.
import type { JwtProvider } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { fitsKey, isAlgorithm, isSignedBy, splitToken } from '../../rules/converters/jws.js';
import { readKeyFile } from '../../rules/converters/key-file.js';
import type { Stream } from '../../stream/stream.js';
import { compileMatch, duration, type TextTest } from '../fields.js';
import type * as AsEnvoy from './as-envoy.js';
import { Claims } from './claims.js';
import { parseKeys, parseObject, type Key } from './keys.js';
import { Places } from './places.js';
import { RemoteKeys, type FetchEvents } from './remote.js';

const MAX_TOKEN_LENGTH = 16_384;
const MAX_CACHE_SIZE = 100_000;
const MAX_CACHED_TEXT = 16 * 1024 * 1024;

/** In the order of the checks, so that the last tells most about a token that several providers refuse. */
export const FAULTS = [
  'missing',
  'malformed',
  'wrong_issuer',
  'wrong_algorithm',
  'unknown_key',
  'keys_unavailable',
  'wrong_signature',
  'expired',
  'not_yet_valid',
  'lifetime_too_long',
  'wrong_audience',
  'wrong_subject',
] as const;

export type Fault = (typeof FAULTS)[number];

export interface Token {
  /** In base64url. */
  readonly payload: string;
  readonly claims: Readonly<Record<string, unknown>>;
}

const decode = (part: string): Record<string, unknown> | null =>
  parseObject(Buffer.from(part, 'base64url').toString());

const isTime = (value: unknown): boolean => value === undefined || Number.isFinite(value);

export class Provider {
  readonly places: Places;
  readonly claims: Claims;
  readonly remote: RemoteKeys | null = null;
  private keys: readonly Key[] | null = null;
  private readonly skew: number;
  private readonly cacheSize: number;
  private readonly isSubject: TextTest | null;
  /** By `keys`; oldest first. */
  private readonly verified = new Map<string, Token>();
  private cachedText = 0;

  constructor(
    readonly spec: JwtProvider,
    local: boolean,
    private readonly events: FetchEvents & { cache_hit: number },
    private readonly envoy: typeof AsEnvoy | null,
  ) {
    const { jwks, jwksFile, remoteJwks, algorithms = [], subject, cacheSize = 1000 } = spec;
    if (jwks !== undefined) this.keys = within(['jwks'], () => parseKeys(jwks));
    else if (jwksFile !== undefined)
      this.keys = within(['jwksFile'], () => parseKeys(readKeyFile(jwksFile, local)));
    else if (remoteJwks !== undefined)
      this.remote = within(['remoteJwks'], () => new RemoteKeys(remoteJwks, events));
    else throw new Error('needs jwks, jwks_file or remote_jwks');
    const bad = algorithms.findIndex((name) => !isAlgorithm(name));
    if (bad >= 0)
      throw new FieldError(['algorithms', bad], `"${algorithms[bad]}" is not one that signs`);
    if (cacheSize > MAX_CACHE_SIZE)
      throw new FieldError(['cacheSize'], `can be at most ${MAX_CACHE_SIZE}`);
    this.cacheSize = cacheSize;
    this.skew = duration(['clockSkew'], spec.clockSkew ?? 60_000, 0);
    this.isSubject = subject === undefined ? null : compileMatch(['subject'], subject);
    this.places = new (envoy?.EnvoyPlaces ?? Places)(spec);
    this.claims = new Claims(spec, envoy?.claimText);
  }

  judge(stream: Stream, text: string, audiences = this.spec.audiences): Token | Fault {
    const keys = this.remote?.current(stream) ?? this.keys;
    if (keys !== this.keys) {
      this.keys = keys;
      this.verified.clear();
      this.cachedText = 0;
    }
    const now = stream.clock.epoch + stream.clock.now;
    const known = this.verified.get(text);
    const token = known ?? this.verify(text, now, audiences);
    if (typeof token === 'string') return token;
    const fault = this.checkClaims(token.claims, now, audiences);
    if (fault !== null) return fault;
    if (stream.dry) return token;
    if (known === undefined) this.remember(text, token);
    else this.events.cache_hit++;
    return token;
  }

  private verify(text: string, now: number, audiences: string[] | undefined): Token | Fault {
    const { issuer, algorithms } = this.spec;
    const jws = text.length > MAX_TOKEN_LENGTH ? null : splitToken(text);
    if (jws === null || this.envoy?.flawOf(text)) return 'malformed';
    const header = decode(jws.header);
    const claims = decode(jws.payload);
    // "crit" names extensions that must be understood, and none is.
    if (header === null || claims === null || header.crit !== undefined) return 'malformed';
    const { alg, kid } = header;
    if (typeof alg !== 'string' || !isTime(claims.exp) || !isTime(claims.nbf)) return 'malformed';
    if (issuer !== undefined && claims.iss !== issuer) return 'wrong_issuer';
    if (!isAlgorithm(alg) || (algorithms?.length && !algorithms.includes(alg)))
      return 'wrong_algorithm';
    // Envoy names a wrong claim before a wrong signature.
    const early = this.envoy && this.checkClaims(claims, now, audiences);
    if (early !== null) return early;
    if (this.keys === null) return 'keys_unavailable';
    const named = this.keys.filter(({ id }) => kid === undefined || id === undefined || id === kid);
    if (named.length === 0) return 'unknown_key';
    if (this.envoy && named.every(({ algorithm = alg }) => algorithm !== alg)) return 'unknown_key';
    const fit = named.filter(({ algorithm = alg, key }) => algorithm === alg && fitsKey(alg, key));
    if (fit.length === 0) return 'wrong_algorithm';
    if (!fit.some(({ key }) => isSignedBy(jws, alg, key))) return 'wrong_signature';
    return { payload: jws.payload, claims };
  }

  private checkClaims(
    claims: Token['claims'],
    now: number,
    audiences: string[] = [],
  ): Fault | null {
    const { requireExpiration, maxLifetime = Infinity } = this.spec;
    const { exp = Infinity, nbf = -Infinity } = claims as { exp?: number; nbf?: number };
    if (now >= 1000 * exp + this.skew) return 'expired';
    if (now < 1000 * nbf - this.skew) return 'not_yet_valid';
    const longest = maxLifetime + (this.envoy === null ? this.skew : 0);
    const livesTooLong = (requireExpiration && exp === Infinity) || 1000 * exp - now > longest;
    // Envoy names this fault last.
    if (livesTooLong && this.envoy === null) return 'lifetime_too_long';
    const { aud, sub } = claims;
    if (audiences.length > 0 && !this.isFor(aud, audiences)) return 'wrong_audience';
    if (this.isSubject !== null && !(typeof sub === 'string' && this.isSubject(toByteString(sub))))
      return 'wrong_subject';
    return livesTooLong ? 'lifetime_too_long' : null;
  }

  private isFor(claim: unknown, audiences: readonly string[]): boolean {
    const named = [claim].flat().filter((one) => typeof one === 'string');
    const bare = this.envoy?.bareAudience ?? String;
    return named.some((one) => audiences.some((wanted) => bare(wanted) === bare(one)));
  }

  private remember(text: string, { claims }: Token): void {
    // The text is a slice of the request's head, all of which it would keep alive.
    const copy = Buffer.from(text, 'latin1').toString('latin1');
    this.verified.set(copy, { payload: copy.split('.')[1], claims });
    this.cachedText += copy.length;
    for (const oldest of this.verified.keys()) {
      if (this.verified.size <= this.cacheSize && this.cachedText <= MAX_CACHED_TEXT) break;
      this.verified.delete(oldest);
      this.cachedText -= oldest.length;
    }
  }
}
