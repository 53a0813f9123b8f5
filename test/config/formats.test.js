import test from 'ava';
import { loadFiles } from '#sidecar/config/files.js';
import { translationOf } from '#sidecar/config/formats.js';
import { haproxyFormat } from '#sidecar/haproxy/format.js';
import { scratchFile } from '../support/files.js';

const ENVOY = 'static_resources: { clusters: [{ name: from-envoy, connect_timeout: 1s }] }\n';

test('reads each file in its own format, and the files of haproxy.cfg as one', async (t) => {
  const { documents, problems, translations } = await loadFiles([
    scratchFile(t, 'global\n  node shared\ndefaults\n  mode http\n', 'first.cfg'),
    scratchFile(t, ENVOY, 'envoy.yaml'),
    scratchFile(t, 'backend from-haproxy\n  server one 127.0.0.1:1\n', 'no-ending'),
    scratchFile(t, 'clusters: [{ name: own }]\n', 'own.yaml'),
  ]);
  t.deepEqual(problems, []);
  t.deepEqual(
    documents.map(({ resources }) => resources.map(({ name }) => name)),
    [['from-envoy'], ['own'], ['from-haproxy', 'from-haproxy/one']],
  );
  t.is(translationOf(haproxyFormat, translations).global.process.node, 'shared');
});
