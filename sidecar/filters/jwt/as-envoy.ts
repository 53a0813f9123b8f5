// Where Envoy finds, reads and refuses tokens otherwise than we do, and clients may depend on it.
import type { RequestHead } from '../../http/message.js';
import { isAlgorithm } from '../../rules/converters/jws.js';
import { parametersOf, withParameters } from '../query.js';
import { parseObject } from './keys.js';
import { Places } from './places.js';
import type { Fault } from './provider.js';

const BASE64URL = /^[\w-]*={0,2}$/;
const MAX_REALM_PATH = 256;

const WORDS: Record<Fault, string> = {
  missing: 'Jwt is missing',
  malformed: 'Jwt verification fails',
  wrong_issuer: 'Jwt issuer is not configured',
  wrong_algorithm: 'Jwt verification fails',
  unknown_key: "Jwks doesn't have key to match kid or alg from Jwt",
  keys_unavailable: 'Jwks remote fetch is failed',
  wrong_signature: 'Jwt verification fails',
  expired: 'Jwt is expired',
  not_yet_valid: 'Jwt not yet valid',
  lifetime_too_long: 'Jwt verification fails',
  wrong_audience: 'Audiences in Jwt are not allowed',
  wrong_subject: 'Jwt verification fails',
};

function afterPrefix(value: string, prefix: string): string | undefined {
  if (prefix === '') return value;
  const at = value.indexOf(prefix);
  if (at < 0) return undefined;
  return /[\w.-].*/s.exec(value.slice(at + prefix.length))?.[0] ?? value;
}

/** A prefix is found anywhere in a header, in its own letter case, and a cookie is never removed. */
export class EnvoyPlaces extends Places {
  protected override inHeaders({ headers }: RequestHead): string[] {
    return this.headers.flatMap(({ name, prefix }) => {
      const lines = headers.getAll(name);
      // Envoy keeps that header on one line.
      const values = name === 'authorization' && lines.length > 1 ? [lines.join(',')] : lines;
      return values.flatMap((value) => afterPrefix(value, prefix) ?? []);
    });
  }

  override remove(request: RequestHead, token: string): void {
    const { headers } = request;
    for (const { name } of this.headers)
      if (headers.getAll(name).some((line) => line.includes(token))) headers.remove(name);
    const { target } = request;
    this.removeParameter(request, token);
    if (request.target !== target) request.target = withSortedQuery(request.target);
  }
}

/** Envoy writes a query that it has edited in the order of the names, each with its "=". */
function withSortedQuery(target: string): string {
  const parameters = parametersOf(target).filter(({ text }) => text !== '');
  parameters.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return withParameters(
    target,
    parameters.map(({ text }) => (text.includes('=') ? text : `${text}=`)),
  );
}

function isBase64url(text: string): boolean {
  const part = text.replaceAll(' ', '');
  return BASE64URL.test(part) && part.length % 4 !== 1;
}

function decode(part: string): Record<string, unknown> | null {
  return parseObject(Buffer.from(part, 'base64url').toString());
}

function flawOfHeader(part: string): string | null {
  if (!isBase64url(part)) return 'is an invalid Base64url encoded';
  const header = decode(part);
  if (header === null) return 'is an invalid JSON';
  if (typeof header.alg !== 'string') return '[alg] field is required and must be a string';
  if (!isAlgorithm(header.alg)) return '[alg] is not supported';
  return ['string', 'undefined'].includes(typeof header.kid) ? null : '[kid] field is not a string';
}

function flawOfPayload(part: string): string | null {
  if (!isBase64url(part)) return 'is an invalid Base64url encoded';
  const claims = decode(part);
  if (claims === null) return 'is an invalid JSON';
  for (const name of ['iss', 'sub', 'iat', 'nbf', 'exp', 'jti']) {
    const value = claims[name];
    if (value === undefined) continue;
    if (!['iat', 'nbf', 'exp'].includes(name)) {
      if (typeof value !== 'string') return `[${name}] field is not a string`;
    } else if (typeof value !== 'number') {
      return `[${name}] field is not an integer`;
    } else if (value < 0 || value >= 2 ** 64) {
      return `[${name}] field is not a positive 64 bit integer`;
    }
  }
  const audiences = [claims.aud === undefined ? [] : claims.aud].flat();
  const isText = audiences.every((one) => typeof one === 'string');
  return isText ? null : '[aud] field is not a string or string list';
}

/** What is wrong with the token's form; null if nothing is. */
export function flawOf(token: string): string | null {
  const parts = token.split('.');
  if (parts.length !== 3 || parts.includes(''))
    return 'Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections';
  const ofHeader = flawOfHeader(parts[0]);
  if (ofHeader !== null) return `Jwt header ${ofHeader}`;
  const ofPayload = flawOfPayload(parts[1]);
  if (ofPayload !== null) return `Jwt payload ${ofPayload}`;
  return isBase64url(parts[2]) ? null : 'Jwt signature is an invalid Base64url encoded';
}

/** `token` is the one at fault. */
export function wordsFor(fault: Fault, token: string | undefined): string {
  const flaw = fault === 'malformed' && token !== undefined ? flawOf(token) : null;
  return flaw ?? WORDS[fault];
}

export function challengeFor(fault: Fault, request: RequestHead, scheme: string): string {
  const path = request.target.slice(request.pathStart, request.pathStart + MAX_REALM_PATH);
  const realm = `${scheme}://${request.authority}${path}`.replace(/["\\]/g, '\\$&');
  return `Bearer realm="${realm}"${fault === 'missing' ? '' : ', error="invalid_token"'}`;
}

/** Audiences are compared without a scheme or a final slash. */
export function bareAudience(audience: string): string {
  return audience.replace(/^https?:\/\//, '').replace(/\/$/, '');
}

export function claimText(value: unknown): string | undefined {
  if (value === '') return undefined;
  if (typeof value === 'number' && (value < 0 || !Number.isInteger(value))) return value.toFixed(6);
  if (typeof value === 'object') return Buffer.from(JSON.stringify(value)).toString('base64');
  return String(value);
}
