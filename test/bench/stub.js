// A real control stub with 1,000 clients, each on a connection of its own: how soon all have a change.
import { once, EventEmitter } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { SystemClock } from '#sidecar/base/clock.js';
import { Diagnostics } from '#sidecar/base/diagnostics.js';
import { AdsClient } from '#sidecar/discovery/ads-client.js';
import { KIND_ORDER, typeUrl } from '#sidecar/model/resource.js';
import { callOnce } from '#sidecar/model/rpc.js';
import { freePort } from '#support/origin.js';
import { write } from '#support/peer-configs.js';
import { PILLION } from './contenders.js';
import { PROXY_CORE, startServer } from './processes.js';
import { printTable, quantile } from './report.js';
import { keepToLoadCore } from './scale.js';

const CLIENTS = 1000;
const CLUSTERS = 20;
const SERVERS_EACH = 5;

function configuration() {
  const clusters = Array.from({ length: CLUSTERS }, (_, index) => ({
    name: `service-${index}`,
    servers: Array.from({ length: SERVERS_EACH }, (_, server) => ({
      name: `pod-${server}`,
      address: `127.1.${index}.${server}:8080`,
    })),
  }));
  return JSON.stringify({ clusters });
}

/** The sidecar's own client, subscribed to every kind, with no engine behind it. */
function startClients(address, protocol) {
  const [clock, diagnostics] = [new SystemClock(), new Diagnostics(() => {})];
  const events = new EventEmitter();
  let received = 0;
  const clients = Array.from({ length: CLIENTS }, (_, index) => {
    const subscribers = KIND_ORDER.map((kind) => ({
      typeUrl: typeUrl(kind),
      version: '',
      heldVersions: () => [],
      async receive({ resources }) {
        if (kind === 'server' && [...resources].length > 0 && ++received % CLIENTS === 0)
          events.emit('all');
        return '';
      },
    }));
    const node = { id: `node-${index}` };
    return new AdsClient({ address, protocol }, node, subscribers, () => {}, clock, diagnostics);
  });
  for (const client of clients) void client.connect();
  return {
    whenAllHaveServers: () => once(events, 'all'),
    close: () => clients.forEach((client) => client.close()),
  };
}

/** By the stub's own account, which counts a client only once its ACK has arrived. */
async function whenAcknowledged(address) {
  for (;;) {
    const { sidecars = [] } = await callOnce(address, 'ControlService/Status', {});
    const isSettled = ({ kinds = [] }) =>
      kinds.length === KIND_ORDER.length && kinds.every(({ pending }) => !pending);
    if (sidecars.length === CLIENTS && sidecars.every(isSettled)) return;
  }
}

async function measure(folder, protocol, rounds) {
  const config = mkdtempSync(join(folder, 'stub-'));
  write(config, 'mesh.json', configuration());
  const port = await freePort();
  const address = `127.0.0.1:${port}`;
  const command = [...PILLION, 'control', '--config', config, '--listen', address];
  const stub = await startServer(PROXY_CORE, command, port);
  const start = performance.now();
  const clients = startClients(address, protocol);
  await clients.whenAllHaveServers();
  await whenAcknowledged(address);
  const joining = performance.now() - start;
  const times = [];
  for (let round = 0; round < rounds; round++) {
    const servers = [{ name: `service-0/new-${round}`, address: '127.2.0.1:8080' }];
    const pushedAt = performance.now();
    await Promise.all([
      clients.whenAllHaveServers(),
      callOnce(address, 'ControlService/Apply', { servers }),
    ]);
    await whenAcknowledged(address);
    times.push(performance.now() - pushedAt);
  }
  const figures = [joining, quantile(times, 0.5), Math.max(...times), stub.residentMegabytes()];
  clients.close();
  await stub.stop();
  return [protocol, ...figures.map(Math.round)];
}

export async function manyClients({ folder, rounds }) {
  const unpin = keepToLoadCore();
  const rows = [await measure(folder, 'delta', rounds), await measure(folder, 'sotw', rounds)];
  unpin();
  printTable(['Protocol', 'All join, ms', 'A change, median ms', 'Worst ms', "Stub's MB"], rows);
}
