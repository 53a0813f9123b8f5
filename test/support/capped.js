// Real processes under a memory and a time cap, for trying limits.
import { once } from 'node:events';
import net from 'node:net';
import { scratchFile } from './files.js';
import { startPillion, startSidecar } from './process.js';
import { Peer } from './wire.js';

export const ANSWER = 'return status 200 content-type text/plain lf-string';

/** Ava's own timeout is the time cap: a refusal that does not come fails the test. */
function cap(t, heapMib) {
  t.timeout(60_000, 'the time cap');
  return { NODE_OPTIONS: `--max-old-space-size=${heapMib}` };
}

export const times = (length, make) => Array.from({ length }, (_, index) => make(index));

export function startCapped(t, args, heapMib = 96) {
  return startPillion(t, args, cap(t, heapMib));
}

/** `pillion run`, on `config` as a JSON file. The memory guard is off, so that only the limit can refuse. */
export function startCappedSidecar(t, config, args = [], heapMib = 96, env = {}) {
  const files = config ? ['--config', scratchFile(t, JSON.stringify(config), 'mesh.json')] : [];
  return startSidecar(t, [...files, '--memory-limit', 'off', ...args], {
    ...cap(t, heapMib),
    ...env,
  });
}

/** A listener on a free port. */
export function listener(name, fields) {
  return { name, binds: [{ address: '127.0.0.1:0' }], ...fields };
}

export function dial(t, port) {
  const socket = net.connect(port, '127.0.0.1');
  t.teardown(() => socket.destroy());
  return new Peer(socket);
}

/** Listener "in", with these fields, in front of the server. */
export async function startFront(t, { address }, fields, more) {
  const sidecar = await startCappedSidecar(t, {
    listeners: [listener('in', { default_cluster: 'app', ...fields })],
    clusters: [{ name: 'app', servers: [{ name: 'a', address }] }],
    ...more,
  });
  const port = await sidecar.portOf('in');
  return { ...sidecar, port, status: (request) => dial(t, port).write(request).status() };
}

/** Sends each request on a connection of its own, and gives the clients. */
export async function crowd(t, port, count, pathOf = () => '/', fields = '') {
  const clients = [];
  for (let at = 0; at < count; at++) {
    const head = `GET ${pathOf(at)} HTTP/1.1\r\nhost: a\r\nconnection: close\r\n${fields}\r\n`;
    clients.push(dial(t, port).write(head));
    if (at % 100 === 99) await once(clients[at].socket, 'connect');
  }
  return clients;
}

/** How often each value occurs. */
export function tally(values) {
  const counts = {};
  for (const value of values) counts[value] = (counts[value] ?? 0) + 1;
  return counts;
}

/** The value of the first series that starts so. */
export async function metric({ admin }, start) {
  const lines = (await admin('/metrics')).body.split('\n');
  return Number(
    lines
      .find((line) => line.startsWith(`pillion_${start}`))
      ?.split(' ')
      .at(-1),
  );
}
