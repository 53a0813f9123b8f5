// Issuers of signed tokens, and Envoy's JWT filter as a mesh sets it up.
import { generateKeyPairSync, sign } from 'node:crypto';
import { httpFilter } from './envoy.js';

export const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

export function issuerOf(iss) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const jwk = { ...publicKey.export({ format: 'jwk' }), kid: 'k', alg: 'ES256' };
  const jwks = JSON.stringify({ keys: [jwk] });
  return {
    jwks,
    provider: (more) => ({
      issuer: iss,
      local_jwks: { inline_string: jwks },
      payload_in_metadata: 'payload',
      normalize_payload_in_metadata: { space_delimited_claims: ['scope'] },
      ...more,
    }),
    token(claims, header) {
      const head = encode({ alg: 'ES256', kid: 'k', ...header });
      const text = `${head}.${encode({ iss, sub: 'ann', ...claims })}`;
      const key = { key: privateKey, dsaEncoding: 'ieee-p1363' };
      return `${text}.${sign('sha256', Buffer.from(text), key).toString('base64url')}`;
    },
  };
}

export const named = (provider_name) => ({ provider_name });
export const requiresAny = (...requirements) => ({ requires_any: { requirements } });
export const requiresAll = (...requirements) => ({ requires_all: { requirements } });

/** No token is needed, but one that is there must be good. */
export function optionalTokens(names) {
  const optional = names.map((name) => requiresAny(named(name), { allow_missing: {} }));
  if (names.length === 1) return optional[0];
  return requiresAny(...names.map(named), requiresAll(...optional));
}

export function jwtFilter(providers, requires = optionalTokens(Object.keys(providers))) {
  const rules = [{ match: { prefix: '/' }, requires }];
  return httpFilter('jwt_authn', 'JwtAuthentication', { providers, rules });
}

/** A permission or a principal. */
export function claimMatcher(keys, value) {
  const path = ['payload', ...keys].map((key) => ({ key }));
  return { metadata: { filter: 'envoy.filters.http.jwt_authn', path, value } };
}
