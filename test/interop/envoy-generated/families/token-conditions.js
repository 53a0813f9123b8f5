// Routes and policies that go by a verified token's claims.
import { httpFilter } from '#support/envoy.js';
import { issuerOf, optionalTokens } from '#support/tokens.js';
import { listenerOf, toApp } from '../http-draws.js';

export const weight = 0.3;

const JWT = 'envoy.filters.http.jwt_authn';
const issuer = issuerOf('us');
const TOKENS = ['a', 'b', ['a', 'c'], undefined].map(
  (group) => `Bearer ${issuer.token({ group })}`,
);

function claimMatcher(random) {
  const text = { string_match: { exact: random.pick(['a', 'b', 'c']) } };
  return {
    filter: JWT,
    path: [{ key: 'payload' }, { key: 'group' }],
    value: { or_match: { value_matchers: [text, { list_match: { one_of: text } }] } },
    ...random.fields({ invert: true }),
  };
}

export function make(random, world) {
  const tokens = httpFilter('jwt_authn', 'JwtAuthentication', {
    providers: { us: issuer.provider({ payload_in_metadata: 'payload', clear_route_cache: true }) },
    rules: [{ match: { prefix: '/' }, requires: optionalTokens(['us']) }],
  });
  // Only Istio's own filters write this state.
  const peer = {
    filter_state: { key: 'io.istio.peer_principal', string_match: { prefix: 'spiffe://' } },
  };
  const principal = random.pick([{ metadata: claimMatcher(random) }, peer, { not_id: peer }]);
  const policies = { p: { permissions: [{ any: true }], principals: [principal] } };
  const guard = httpFilter('rbac', 'RBAC', {
    rules: { action: random.pick(['ALLOW', 'DENY']), policies },
  });
  const match = { prefix: '/', dynamic_metadata: [claimMatcher(random)] };
  const routes = [{ match, route: { cluster: world.name('other') } }, toApp(world)];
  return {
    listener: listenerOf(routes, { filters: [{ ...tokens, name: JWT }, ...random.some([guard])] }),
    clusters: [world.cluster('app'), world.cluster('other')],
    requests: random.list(4, 4, () => ({
      headers: random.fields({ authorization: TOKENS }, 0.85),
    })),
  };
}
