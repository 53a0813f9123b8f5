// A very large configuration, pushed over xDS to a real sidecar: time, memory, pauses, and requests.
import { once } from 'node:events';
import { mkdtempSync, statSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ControlStub } from '#control-stub/stub.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { freePort } from '#support/origin.js';
import { PILLION } from './contenders.js';
import { LOAD_CORE, PROXY_CORE, runLoad, startServer, tryCommand } from './processes.js';
import { printTable, quantile } from './report.js';
import { startOrigin } from './traffic.js';

const CLUSTERS = 10_000;
const SERVERS_EACH = 10;
const ADDITIONS = 100;
const PROBE = fileURLToPath(new URL('probe.js', import.meta.url));

const hostOf = (index) => `service-${index}.mesh.test`;

/** In turn: an exact host, a wildcard host, an exact path, and a host with a prefix. */
export function routeOf(index, cluster = `service-${index}`) {
  const matches = [
    { hosts: [hostOf(index)] },
    { hosts: [`*.${hostOf(index)}`] },
    { path: `/api/${index}/status` },
    { hosts: [hostOf((index % 100) | 3)], pathPrefix: `/api/${index}/` },
  ];
  return { match: matches[index % 4], cluster };
}

/** What the last route takes. */
export function lastRequest(routes) {
  return { host: hostOf((routes - 1) % 100), path: `/api/${routes - 1}/items` };
}

/** Only the last cluster's servers are ever called, and they are the origin. */
function mesh(first, port, origin) {
  const indexes = Array.from({ length: CLUSTERS - first }, (_, step) => first + step);
  const addressOf = (index, server) =>
    index === CLUSTERS - 1 ? origin : `127.${server + 1}.${index >> 8}.${index & 255}:8080`;
  return {
    clusters: indexes.map((index) => ({ name: `service-${index}` })),
    servers: indexes.flatMap((index) =>
      Array.from({ length: SERVERS_EACH }, (_, server) => ({
        name: `service-${index}/pod-${server}`,
        address: addressOf(index, server),
      })),
    ),
    listeners: [
      {
        name: 'mesh',
        binds: [{ address: `127.0.0.1:${port}` }],
        routes: indexes.map((index) => routeOf(index)),
      },
    ],
  };
}

function startStub() {
  return ControlStub.start({
    config: [],
    listen: '127.0.0.1:0',
    diagnostics: new Diagnostics(() => {}),
  });
}

/** Keeps this process off the sidecar's core until the result is called. */
export function keepToLoadCore() {
  const pin = (...cores) => tryCommand(['taskset', '-acp', ...cores, String(process.pid)]);
  const before = pin().trim().split(' ').at(-1);
  pin(LOAD_CORE);
  return () => pin(before);
}

/** Passes connections on to the stub. `cut` breaks them, and resolves when another has come. */
async function startRelay(target) {
  const sockets = new Set();
  const server = net.createServer({ noDelay: true }, (near) => {
    const far = net.connect({ host: '127.0.0.1', port: target.split(':')[1], noDelay: true });
    near.pipe(far).pipe(near);
    for (const socket of [near, far]) sockets.add(socket.on('error', () => {}));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    address: `127.0.0.1:${server.address().port}`,
    close: () => server.close(),
    cut() {
      for (const socket of sockets) socket.destroy();
      return once(server, 'connection');
    },
  };
}

/** A sidecar with a stub of its own. One that is `probed` can be asked about its pauses. */
export async function startSidecar(folder, { probed = false, saves = true } = {}) {
  const stub = await startStub();
  const relay = await startRelay(stub.address);
  const [admin, port] = [await freePort(), await freePort()];
  const state = mkdtempSync(join(folder, 'state-'));
  const [node, script] = PILLION;
  const command = [
    ...[node, ...(probed ? ['--import', PROBE] : []), script, 'run'],
    ...['--control', relay.address, '--admin', `127.0.0.1:${admin}`],
    ...(saves ? ['--state-dir', state] : []),
  ];
  const proxy = await startServer(PROXY_CORE, command, admin, { ipc: probed });
  await stub.whenSettled();
  const savedAt = () => statSync(join(state, 'snapshot.jsonl'), { throwIfNoEntry: false })?.mtimeMs;
  const whenSaved = async (since) => {
    while (!(savedAt() > since)) await delay(10);
  };
  if (saves) await whenSaved(0);
  return {
    ...proxy,
    stub,
    port,
    savedAt,
    whenSaved,
    async reconnect() {
      await relay.cut();
      // Its requests come kind by kind, and the stub is settled between them.
      do await delay(10);
      while (!stub.status().sidecars[0]?.kinds.some(({ kind }) => kind === 'listener'));
      await stub.whenSettled();
    },
    async stop() {
      await proxy.stop();
      relay.close();
      stub.close();
    },
  };
}

async function statusOf(port, agent, { host, path }) {
  const request = http.get({ host: '127.0.0.1', port, agent, path, headers: { host } });
  const [response] = await once(request, 'response');
  await once(response.resume(), 'end');
  return response.statusCode;
}

/** Microseconds of the proxy's CPU for each request, over one second of load. */
async function requestCost(proxy, { host, path }) {
  const before = proxy.cpuMicroseconds();
  const url = `http://127.0.0.1:${proxy.port}${path}`;
  const output = await runLoad(['wrk', '-t1', '-c64', '-d1s', `-HHost: ${host}`, url]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`requests failed:\n${output}`);
  return (proxy.cpuMicroseconds() - before) / Number(/(\d+) requests in/.exec(output)[1]);
}

/** Each time the cluster is empty, and requests fail, until the new server is in force. They go on until a snapshot has been written among them. */
async function timeAdditions({ stub, port, savedAt }, origin) {
  const agent = new http.Agent({ keepAlive: true });
  const cluster = `service-${CLUSTERS - 1}`;
  const request = lastRequest(CLUSTERS);
  const since = Date.now();
  let names = Array.from({ length: SERVERS_EACH }, (_, server) => `${cluster}/pod-${server}`);
  const times = [];
  for (let turn = 0; turn < ADDITIONS || !(savedAt() > since); turn++) {
    stub.delete({ kind: 'server', names });
    await stub.whenSettled();
    if ((await statusOf(port, agent, request)) !== 503) throw new Error('a deleted server serves');
    await delay(15);
    names = [`${cluster}/new-${turn}`];
    const start = performance.now();
    stub.apply({ servers: [{ name: names[0], address: origin }] });
    while ((await statusOf(port, agent, request)) !== 200);
    times.push(performance.now() - start);
  }
  agent.destroy();
  return times;
}

/** Runs `work` on a sidecar that has just been given the large configuration. */
async function withLargeSidecar(folder, probed, work) {
  const unpin = keepToLoadCore();
  const origin = await startOrigin(folder, { links: [{}] });
  const sidecar = await startSidecar(folder, { probed });
  const address = `127.0.0.1:${origin.port}`;
  try {
    await work(sidecar, mesh(0, sidecar.port, address), address);
  } finally {
    await Promise.all([sidecar.stop(), origin.stop()]);
    unpin();
  }
}

export async function push({ stub }, specs) {
  stub.apply(specs);
  await stub.whenSettled();
  const refused = stub.status().sidecars[0].kinds.flatMap(({ rejections }) => rejections);
  if (refused.length > 0) throw new Error(refused[0]);
}

export function largePush({ folder }) {
  return withLargeSidecar(folder, true, async (sidecar, specs, origin) => {
    const rows = [];
    const phase = async (title, work) => {
      await sidecar.ask();
      const [start, cpu] = [performance.now(), sidecar.cpuMicroseconds()];
      const result = await work();
      const times = [performance.now() - start, (sidecar.cpuMicroseconds() - cpu) / 1000];
      const { pause, collection } = await sidecar.ask();
      const memory = [sidecar.residentMegabytes(), sidecar.peakMegabytes()];
      rows.push([title, ...[...times, pause, collection, ...memory].map(Math.round)]);
      return result;
    };
    await phase('Push, until all is acknowledged', () => push(sidecar, specs));
    await phase('Until its snapshot is saved', () => sidecar.whenSaved(Date.now()));
    const [listener] = specs.listeners;
    const routes = listener.routes.with(-2, routeOf(CLUSTERS - 2, 'service-0'));
    await phase('One route changed', () => push(sidecar, { listeners: [{ ...listener, routes }] }));
    const times = await phase('Servers added singly, and a snapshot', () =>
      timeAdditions(sidecar, origin),
    );
    await phase('A new stream, with nothing to send', () => sidecar.reconnect());
    printTable(
      ['Phase', 'ms', 'CPU ms', 'Longest pause ms', 'Longest GC ms', 'MB', 'Peak MB'],
      rows,
    );
    const shares = [0.5, 0.99, 1].map((share) => quantile(times, share).toFixed(1));
    printTable(['One server, push to 200', 'Median', 'p99', 'Worst'], [['ms', ...shares]]);
  });
}

export function largeRequests({ folder, rounds }) {
  return withLargeSidecar(folder, false, async (large, specs, origin) => {
    const small = await startSidecar(folder);
    await push(small, mesh(CLUSTERS - 1, small.port, origin));
    await push(large, specs);
    await large.whenSaved(Date.now());
    const samples = [];
    for (let round = 0; round <= rounds; round++) {
      const costOf = (sidecar) => requestCost(sidecar, lastRequest(CLUSTERS));
      samples.push([await costOf(small), await costOf(large)]);
    }
    const median = (pick) => quantile(samples.slice(1).map(pick), 0.5);
    printTable(
      ['Routes', 'CPU µs a request', 'Ratio', 'MB'],
      [
        [1, median(([one]) => one).toFixed(1), '1.00', Math.round(small.residentMegabytes())],
        [
          CLUSTERS,
          median(([, many]) => many).toFixed(1),
          median(([one, many]) => many / one).toFixed(2),
          Math.round(large.residentMegabytes()),
        ],
      ],
    );
    await small.stop();
  });
}
