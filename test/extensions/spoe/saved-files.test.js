// An SPOE file means the same however it was saved.
import test from 'ava';
import { load, WAYS } from '#support/saved-files.js';

const FILES = {
  'haproxy.cfg': `global
\tdefault-path config
defaults
\tmode http
\ttimeout connect 1s
\ttimeout client 1s
\ttimeout server 1s
frontend in
\tbind 127.0.0.1:0
\tfilter spoe engine scan config spoe.conf
backend agents
\tmode tcp
\tserver a 127.0.0.1:1
`,
  'spoe.conf':
    '[scan]\nspoe-agent a\n\tmessages m\n\tuse-backend agents\n\ttimeout processing 1s\nspoe-message m\n\targs src\n\tevent on-frontend-http-request\n',
};

for (const [way, save] of Object.entries(WAYS)) {
  test(`an SPOE file with ${way}`, async (t) => {
    const clean = await load(t, FILES);
    t.deepEqual(clean.problems, []);
    t.true(clean.specs.length > 0);
    t.deepEqual(await load(t, FILES, save), clean);
  });
}
