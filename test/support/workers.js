// A sidecar with two workers, whose responses say which process has made them.
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import { dirname, join } from 'node:path';
import { clientOf } from './cli.js';
import { scratchFile } from './files.js';
import { send } from './origin.js';
import { startSidecar } from './process.js';
import { until } from './wire.js';

/** Listener "in" before cluster "app", with these servers. */
export function meshOf(addresses, { listener, cluster, ...more } = {}) {
  const servers = addresses.map((address, index) => ({ name: `s${index}`, address }));
  return {
    listeners: [
      {
        name: 'in',
        binds: [{ address: '127.0.0.1:0' }],
        default_cluster: 'app',
        http_after_response: ['set-header x-pid %[pid]'],
        ...listener,
      },
    ],
    clusters: [{ name: 'app', servers, ...cluster }],
    ...more,
  };
}

/** One keep-alive connection to each worker. Each is a function that sends a request on it. */
export async function connectToEach(t, port) {
  const byPid = new Map();
  await until(async () => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    t.teardown(() => agent.destroy());
    const { headers } = await send(port, { agent, path: '/hello' });
    const pid = Number(headers['x-pid']);
    const ask = (path = '/', options = {}) => send(port, { agent, path, ...options });
    if (byPid.has(pid)) agent.destroy();
    else byPid.set(pid, Object.assign(ask, { pid }));
    return byPid.size === 2;
  });
  return [...byPid.values()];
}

export async function startWorkers(t, mesh, args = [], env = {}) {
  const file = scratchFile(t, JSON.stringify(mesh), 'mesh.json');
  const socket = join(dirname(file), 'cli');
  const flags = ['--workers', '2', '--config', file, '--cli-socket', socket, ...args];
  const sidecar = await startSidecar(t, flags, env);
  const port = await sidecar.portOf('in');
  const metric = async (series) => {
    const lines = (await sidecar.admin('/metrics')).body.split('\n');
    return Number(lines.find((line) => line.startsWith(`pillion_${series} `))?.split(' ')[1]);
  };
  return {
    ...sidecar,
    ...clientOf(socket),
    port,
    metric,
    each: () => connectToEach(t, port),
    rewrite(next) {
      writeFileSync(file, JSON.stringify(next));
      sidecar.signal('SIGHUP');
    },
    /** Resolves when another has taken its place. */
    async crash(pid) {
      const before = await metric('workers_restarts_total');
      process.kill(pid, 'SIGKILL');
      await until(async () => (await metric('workers_restarts_total')) > before);
      await until(async () => (await metric('workers_serving')) === 2);
    },
  };
}

export async function bodiesOf(clients, path) {
  return Promise.all(clients.map(async (ask) => (await ask(path)).body));
}
