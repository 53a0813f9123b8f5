// A script means the same however it was saved.
import test from 'ava';
import { load, WAYS } from '#support/saved-files.js';

const FILES = {
  'haproxy.cfg': 'global\n\tdefault-path config\n\tlua-load hello.lua\n',
  'hello.lua': 'core.register_fetches("hello", function() return "café" end)',
};

for (const [way, save] of Object.entries(WAYS)) {
  test(`haproxy.cfg and its script with ${way}`, async (t) => {
    const clean = await load(t, FILES);
    t.deepEqual(clean.problems, []);
    t.true(clean.specs.length > 0);
    t.deepEqual(await load(t, FILES, save), clean);
  });
}
