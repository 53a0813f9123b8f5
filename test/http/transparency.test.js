// Generated messages pass one and two sidecars, in every pairing of protocols, as they would pass none.
// MESSAGES_SEED chooses others, and MESSAGES_COUNT says how many take each way.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { loadQuiche } from '#sidecar/net/quic/library.js';
import { startEngine, testOnEachDriver } from '#support/engine.js';
import { SITE, TRUST } from '#support/h3.js';
import { exchanges, madeLegal, openClient, startApplication } from '#support/messages.js';

const SEED = Number(process.env.MESSAGES_SEED ?? 1);
const COUNT = Number(process.env.MESSAGES_COUNT ?? 3);

const ENDS = [
  { name: 'http1', protocol: 'http1' },
  { name: 'http1-tls', protocol: 'http1', tls: true },
  { name: 'http2', protocol: 'http2', h2: true },
  { name: 'http2-tls', protocol: 'http2', h2: true, tls: true },
];

function hasQuic() {
  try {
    return loadQuiche() !== undefined;
  } catch (error) {
    if (process.env.CI) throw error;
    return false;
  }
}

// Node speaks no HTTP/3, so that is used only between sidecars.
const HOPS = hasQuic() ? [...ENDS, { name: 'http3', protocol: 'http3', tls: true }] : ENDS;

/** A sidecar with a listener, named as its protocol, for each of `accepted`. All lead to one server. */
async function startSidecar(t, io, accepted, { protocol, tls }, port) {
  const proxy = await startEngine(t, { io });
  await proxy.push({
    secrets: [SITE, TRUST],
    clusters: [
      { name: 'app', transport: { protocol, tls: tls && { ca: 'ca', sni: 'site.test' } } },
    ],
    servers: [{ name: 'app/s0', address: `127.0.0.1:${port}` }],
    listeners: accepted.map((link) => {
      const terms = link.tls && { certificates: [{ secret: 'site' }] };
      const bind = { address: '127.0.0.1:0', protocol: link.protocol, tls: terms };
      return { name: link.name, binds: [bind], defaultCluster: 'app' };
    }),
  });
  return proxy;
}

for (const [index, served] of ENDS.entries()) {
  testOnEachDriver(
    `messages to and from an ${served.name} application are unchanged`,
    async (t, io) => {
      t.timeout(90_000 + COUNT * 10_000);
      const script = { response: null, seen: new Map() };
      const application = await startApplication(t, served, script);
      const inner = await startSidecar(t, io, HOPS, served, application.port);
      const ways = new Map();
      for (const end of ENDS) ways.set(end.name, openClient(t, end, inner.portOf(end.name)));
      for (const hop of HOPS) {
        const outer = await startSidecar(t, io, ENDS, hop, inner.portOf(hop.name));
        for (const end of ENDS)
          ways.set(`${end.name}, then ${hop.name}`, openClient(t, end, outer.portOf(end.name)));
      }
      const direct = openClient(t, served, application.port);

      async function observe(way, ask, request) {
        const response = await ask(request, way).catch((error) => error.message);
        return { way, request: script.seen.get(way), response };
      }
      const isUnchanged = fc.asyncProperty(
        exchanges.map(madeLegal),
        async ({ request, response }) => {
          script.response = response;
          script.seen.clear();
          const expected = await observe('direct', direct, request);
          assert.equal(expected.response.status, response.status);
          const all = await Promise.all([...ways].map(([way, ask]) => observe(way, ask, request)));
          for (const seen of all) assert.deepEqual(seen, { ...expected, way: seen.way });
        },
      );
      const seed = SEED * ENDS.length + index;
      const options = {
        seed,
        numRuns: COUNT,
        endOnFailure: true,
        unbiased: true,
        includeErrorInReport: true,
      };
      await t.notThrowsAsync(fc.assert(isUnchanged, options));
    },
  );
}
