// A bootstrap may name its fields as protobuf's JSON does.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { http } from '#support/envoy-cases/rig.js';
import { at, cluster } from '#support/envoy.js';
import { scratchFile } from '#support/files.js';

function load(t, fields) {
  const listeners = [{ name: 'in', address: at(0), ...http(fields) }];
  const static_resources = { listeners, clusters: [cluster('app', [1])] };
  return loadChecked([scratchFile(t, JSON.stringify({ static_resources }), 'envoy.json')], 'whole');
}

test('a name in camel case may have lost an underscore before a digit', async (t) => {
  t.deepEqual((await load(t, { proxy100Continue: true })).problems, []);
  t.regex(JSON.stringify((await load(t, { proxy10Continue: true })).problems), /unknown key/);
});
