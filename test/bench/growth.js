// Whether time and memory grow faster than the job: each of several things at one size, and at ten times that.
import { once } from 'node:events';
import net from 'node:net';
import { runLoad } from './processes.js';
import { printTable } from './report.js';
import { keepToLoadCore, lastRequest, push, routeOf, startSidecar } from './scale.js';
import { startOrigin } from './traffic.js';

const REQUESTS = 8000;
const HELD_REQUESTS = 500;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const ipOf = (index) => `127.${1 + (index >> 16)}.${(index >> 8) & 255}.${index & 255}`;
const headerLines = (count) => times(count, (index) => `x-field-${index}: some value`);

/** Opens connections that each send `head`, and waits for their answers. */
async function connect({ port, sockets }, count, head) {
  const open = async () => {
    const socket = net.connect(port, '127.0.0.1');
    sockets.push(socket);
    socket.write(`${head.join('\r\n')}\r\n\r\n`);
    await once(socket, 'data');
  };
  for (let done = 0; done < count; done += 50) await Promise.all(times(50, open));
}

function mapJob(rule, keyOf) {
  return {
    usual: 10_000,
    prepare: ({ sidecar, listener }) =>
      push(sidecar, {
        patternSets: [{ name: 'm' }],
        listeners: [{ ...listener, httpRequest: [`set-header x-found %[${rule}(m,none)]`] }],
      }),
    grow: ({ sidecar }, size) =>
      push(sidecar, {
        patternSets: [
          {
            name: 'm',
            entries: times(size, (index) => ({ key: keyOf(index), value: `v${index}` })),
          },
        ],
      }),
  };
}

/** `grow` brings a sidecar to the size. Requests then have the `path` and `headers` of `request`. */
const JOBS = {
  Routes: {
    usual: 1000,
    grow: ({ sidecar, listener }, size) =>
      push(sidecar, {
        listeners: [{ ...listener, routes: times(size, (index) => routeOf(index, 'app')) }],
      }),
    request: (size) => ({
      ...lastRequest(size),
      headers: [`:authority: ${lastRequest(size).host}`],
    }),
  },
  // They are backups, so that the balancer holds them all and requests need no more origins.
  'Servers in a cluster': {
    usual: 10_000,
    grow: ({ sidecar }, size) =>
      push(sidecar, {
        servers: times(size, (index) => ({
          name: `app/s${index}`,
          address: `${ipOf(index)}:8080`,
          backup: true,
        })),
      }),
  },
  'Map entries, exact': mapJob('path,map_str', (index) => `/items/${index}`),
  'Map entries, addresses': mapJob('src,map_ip', ipOf),
  [`Headers, in ${HELD_REQUESTS} open requests`]: {
    usual: 20,
    grow: (setup, size) =>
      connect(setup, HELD_REQUESTS, ['GET /held HTTP/1.1', 'host: app', ...headerLines(size)]),
    request: (size) => ({ headers: headerLines(size) }),
  },
  Connections: {
    usual: 1000,
    grow: (setup, size) => connect(setup, size, ['GET / HTTP/1.1', 'host: app']),
  },
};

/** Microseconds of the sidecar's CPU for each. */
async function requestCost(sidecar, { path = '/items/none', headers = [] } = {}) {
  const before = sidecar.cpuMicroseconds();
  const flags = ['--h1', '-c32', `-n${REQUESTS}`, ...headers.map((line) => `-H${line}`)];
  const output = await runLoad(['h2load', ...flags, `http://127.0.0.1:${sidecar.port}${path}`]);
  if (!output.includes(`${REQUESTS} 2xx`)) throw new Error(`requests failed:\n${output}`);
  return (sidecar.cpuMicroseconds() - before) / REQUESTS;
}

async function measure(job, size, folder, origins) {
  const sidecar = await startSidecar(folder, { probed: true, saves: false });
  const listener = {
    name: 'in',
    binds: [{ address: `127.0.0.1:${sidecar.port}` }],
    defaultCluster: 'app',
  };
  await push(sidecar, {
    clusters: [{ name: 'app' }, { name: 'held' }],
    servers: Object.entries(origins).map(([name, port]) => ({
      name: `${name}/origin`,
      address: `127.0.0.1:${port}`,
    })),
    listeners: [{ ...listener, routes: [{ match: { path: '/held' }, cluster: 'held' }] }],
  });
  const request = job.request?.(size);
  const setup = { sidecar, listener, port: sidecar.port, sockets: [] };
  await job.prepare?.(setup);
  await requestCost(sidecar, request);
  const before = await sidecar.ask({ collect: true });
  const cpu = sidecar.cpuMicroseconds();
  await job.grow(setup, size);
  const milliseconds = (sidecar.cpuMicroseconds() - cpu) / 1000;
  const { pause, liveBytes } = await sidecar.ask({ collect: true });
  const microseconds = await requestCost(sidecar, request);
  for (const socket of setup.sockets) socket.resetAndDestroy();
  await sidecar.stop();
  return [milliseconds, (liveBytes - before.liveBytes) / 2 ** 20, microseconds, pause];
}

/** It begins each response, and never ends it. */
async function startSlowOrigin() {
  const server = net.createServer((socket) => {
    socket.on('error', () => {});
    socket.once('data', () => socket.write('HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nx'));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server;
}

export async function growth({ folder }) {
  const unpin = keepToLoadCore();
  const [origin, slow] = [await startOrigin(folder, { links: [{}] }), await startSlowOrigin()];
  const origins = { app: origin.port, held: slow.address().port };
  const rows = [];
  for (const [name, job] of Object.entries(JOBS)) {
    const small = await measure(job, job.usual, folder, origins);
    const large = await measure(job, 10 * job.usual, folder, origins);
    const pair = (at, digits) =>
      `${small[at].toFixed(digits)}, ${large[at].toFixed(digits)} (${(large[at] / small[at]).toFixed(1)}x)`;
    const sizes = [job.usual, 10 * job.usual].map((size) => size.toLocaleString('en'));
    rows.push([name, sizes.join('; '), pair(0, 0), pair(1, 1), pair(2, 1), large[3].toFixed(0)]);
  }
  slow.close();
  await origin.stop();
  unpin();
  printTable(['Job', 'Sizes', 'CPU ms', 'Live MB', 'CPU µs a request', 'Longest pause ms'], rows);
}
