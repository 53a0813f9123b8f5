// `npm run bench -- [NAME...] [--rounds N] [--seconds N] [--only PROXIES] [--plot FILE]`. docs/performance.md gives the method.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { writePki } from '#support/peer-configs.js';
import { compare } from './compare.js';
import { CONTENDERS } from './contenders.js';
import { fleetLimit, peerTraffic } from './fleet.js';
import { footprint } from './footprint.js';
import { growth } from './growth.js';
import { largeBody } from './large-body.js';
import { plot } from './plot.js';
import { largePush, largeRequests } from './scale.js';
import { manyServers } from './servers.js';
import { manyClients } from './stub.js';
import { tables } from './tables.js';
import { tracing } from './tracing.js';
import { workers } from './workers.js';

const RULES = {
  http_request: [
    'deny if { path_beg /private /internal }',
    'deny if { src 192.0.2.0/24 198.51.100.0/24 }',
    'deny if { hdr_sub(user-agent) -i scanner }',
    'redirect prefix /new if { path_beg /old }',
    'set-var(txn.host) req.hdr(host),lower',
    'set-header x-client %[src]',
    'add-header x-forwarded-proto http',
    'del-header x-debug',
  ],
  http_response: ['set-header x-served-for %[var(txn.host)]', 'del-header server'],
};

const SIDECARS = { pillion: {}, haproxy: '', envoy: '' };
const SPLICE = 'option splice-request\noption splice-response';
const H2C = [{ h2: true }, { h2: true }];

const BENCHMARKS = {
  http1: {
    title: 'HTTP/1.1 keep-alive, 64-byte body',
    run: (options) => compare({ pillion: {}, haproxy: '', nginx: '', envoy: '' }, options),
  },
  rules: {
    title: 'The same, with ten rules and an access log',
    run: (options) => {
      const lines = Object.entries(RULES).flatMap(([set, rules]) =>
        rules.map((rule) => `${set.replace('_', '-')} ${rule}`),
      );
      const pillion = { ...RULES, log: { targets: [{ address: 'stdout' }] } };
      const haproxy = [...lines, 'option httplog', 'log stdout format raw local0'].join('\n');
      return compare({ pillion, haproxy }, options);
    },
  },
  h2c: {
    title: 'HTTP/2 in and out, without TLS, 64-byte body',
    run: (options) => compare(SIDECARS, options, { links: H2C }),
  },
  grpc: {
    title: 'Unary gRPC calls, 64-byte messages',
    run: (options) => compare(SIDECARS, options, { links: H2C, grpc: true }),
  },
  tls: {
    title: 'HTTP/1.1 keep-alive, TLS in and plain out',
    run: async (options) =>
      compare(SIDECARS, options, { links: [{ tls: await writePki(options.folder) }, {}] }),
  },
  'mtls-hop': {
    title: 'HTTP/1.1 through two proxies with HTTP/2 and mutual TLS between them, added up',
    run: async (options) => {
      const hop = { h2: true, mutual: true, tls: await writePki(options.folder) };
      return compare(SIDECARS, options, { links: [{}, hop, {}] });
    },
  },
  connections: {
    title: 'A new connection for each request',
    run: (options) => compare(SIDECARS, options, { closes: true }),
  },
  bodies: {
    title: 'HTTP/1.1 keep-alive, 1 MB bodies',
    run: (options) => compare({ ...SIDECARS, haproxy: SPLICE }, options, { size: 1 << 20 }),
  },
  'tcp-bulk': {
    title: 'The same bodies in TCP mode',
    run: (options) =>
      compare({ pillion: { mode: 'tcp' }, haproxy: `mode tcp\n${SPLICE}` }, options, {
        size: 1 << 20,
      }),
  },
  footprint: { title: 'Memory, start and idleness', run: footprint },
  'tracing-sampled': {
    title: 'HTTP/1.1 keep-alive, with 1% of requests traced',
    run: (options) => tracing(1, options),
  },
  'tracing-all': {
    title: 'HTTP/1.1 keep-alive, with every request traced',
    run: (options) => tracing(100, options),
  },
  servers: { title: 'Microseconds for a server, among 10 and among 10,000', run: manyServers },
  scale: { title: '10,000 clusters, 100,000 servers and 10,000 routes, pushed', run: largePush },
  'scale-requests': { title: 'A request at that size, and with one route', run: largeRequests },
  stub: { title: 'The control stub with 1,000 clients', run: manyClients },
  growth: { title: 'The usual size, and ten times that', run: growth },
  workers: { title: 'HTTP/1.1 keep-alive at one worker and at two', run: workers },
  tables: { title: 'Stick tables', run: tables },
  'fleet-limit': { title: 'Five sidecars with a limit of 1,000 a second', run: fleetLimit },
  'peer-traffic': {
    title: 'A full mesh in which each member counts 1,000 requests a second',
    run: peerTraffic,
  },
  'large-body': { title: '1 GiB to a slow reader', run: largeBody },
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '3' },
    only: { type: 'string' },
    plot: { type: 'string' },
  },
});
const names = positionals.length > 0 ? positionals : Object.keys(BENCHMARKS);
const folder = mkdtempSync(join(tmpdir(), 'pillion-bench-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));

try {
  if (process.platform !== 'linux' || availableParallelism() < 2) {
    throw new Error('the benchmarks need Linux and two cores');
  }
  const unknown = names.find((name) => !(name in BENCHMARKS));
  if (unknown)
    throw new Error(`no benchmark "${unknown}"; there are ${Object.keys(BENCHMARKS).join(', ')}`);

  console.log(`${cpus()[0].model}, Linux ${release()}, Node ${process.versions.node}`);
  console.log(
    CONTENDERS.map(({ name, version }) => `${name} ${version ?? 'absent'}`).join(', '),
    '\n',
  );
  const compared = [];
  for (const name of names) {
    console.log(`## ${BENCHMARKS[name].title}\n`);
    const ratios = await BENCHMARKS[name].run({
      folder,
      rounds: Number(values.rounds),
      seconds: Number(values.seconds),
      only: values.only,
    });
    if (ratios?.HAProxy) compared.push([name, ratios]);
  }
  if (values.plot) writeFileSync(values.plot, plot(compared));
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exit(1);
}
