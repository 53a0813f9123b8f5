// A build without the extension, whose messages are still in the protos.
import test from 'ava';
import { ADDED_MUXES } from '#sidecar/upstream/muxes.js';
import { startEngine } from '#support/engine.js';

delete ADDED_MUXES.fastcgi;

const protocol = 'fastcgi';
const address = '127.0.0.1:0';
const USES = {
  fastcgi: { clusters: [{ name: 'app', fastcgi: { docroot: '/www' } }] },
  'transport.protocol': { clusters: [{ name: 'app', transport: { protocol } }] },
  'transport.upgrade_protocol': {
    clusters: [{ name: 'app', transport: { upgradeProtocol: protocol } }],
  },
  'binds[0].protocol': { listeners: [{ name: 'in', binds: [{ address, protocol }] }] },
};

for (const [field, specs] of Object.entries(USES)) {
  test(`without the extension, ${field} is refused by name`, async (t) => {
    const { push } = await startEngine(t);
    const { message } = await t.throwsAsync(push(specs));
    t.true(message.endsWith(`${field}: this build has no extension for "fastcgi"`), message);
  });
}
