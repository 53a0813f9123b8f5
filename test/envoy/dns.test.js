import test from 'ava';
import { translateStatic } from '#sidecar/envoy/config/static.js';
import { describeRejection } from '#sidecar/model/resource.js';
import { checkResources } from '#sidecar/runtime/validate.js';
import { cluster } from '#support/envoy.js';

function translate(type, family) {
  const app = cluster('app', [80], { type, dns_lookup_family: family });
  app.load_assignment.endpoints[0].lb_endpoints[0].endpoint.address.socket_address.address =
    'app.test';
  return translateStatic(
    JSON.stringify({ static_resources: { clusters: [app] } }),
    'envoy.json',
    [],
    [],
  );
}

const serverIn = (resources) => resources.find(({ kind }) => kind === 'server').spec;

test('a logical DNS cluster keeps to the only family that it names', (t) => {
  const versionOf = (family) => serverIn(translate('LOGICAL_DNS', family)).ipVersion;
  t.deepEqual(['V4_ONLY', 'V6_ONLY', 'ALL'].map(versionOf), [4, 6, undefined]);
});

test('an IP version is refused if it is unknown, or beside dns', (t) => {
  const problemWith = (type, ipVersion) => {
    const resources = translate(type, 'V4_ONLY');
    t.deepEqual(checkResources(resources, true), []);
    serverIn(resources).ipVersion = ipVersion;
    return describeRejection(checkResources(resources, true)[0]);
  };
  t.regex(problemWith('LOGICAL_DNS', 5), /must be 4 or 6/);
  t.regex(problemWith('STRICT_DNS', 4), /set dns\.family/);
});
