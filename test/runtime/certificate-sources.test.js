// A build that lacks a source of certificates refuses the secrets that name it.
import test from 'ava';
import { loadChecked } from '#sidecar/config/file-source.js';
import { CERTIFICATE_SOURCES, sourceFields } from '#sidecar/runtime/certificates/sources.js';
import { startEngine } from '#support/engine.js';
import { scratchFile } from '#support/files.js';

test('a field that no extension has registered is refused by name, pushed or in a file', async (t) => {
  const { push } = await startEngine(t);
  for (const field of sourceFields()) {
    delete CERTIFICATE_SOURCES[field];
    const config = { secrets: [{ name: 'own', [field]: {} }] };
    const message = RegExp(`\\b${field}: is not supported by this build`);
    await t.throwsAsync(push(config), { message });
    const file = scratchFile(t, JSON.stringify(config), 'mesh.json');
    const { problems } = await loadChecked([file], 'base');
    t.regex(problems.join('\n'), message);
  }
});
