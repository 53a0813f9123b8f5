// Opens a socket for the runtime CLI.
import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync } from 'node:fs';
import net from 'node:net';
import type { AdminServer } from '../../admin/port/server.js';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, parseAddress } from '../../net/address.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliSocket } from '../config/global.js';
import { CliHost } from './command.js';
import { Connection } from './connection.js';

const MAX_CLIENTS = 10;
const IDLE_TIMEOUT = 10_000;

export async function startCli(
  engine: Engine,
  {
    address,
    level,
    severity = 'none',
    mode = 0o600,
    timeout = IDLE_TIMEOUT,
    maxClients = MAX_CLIENTS,
  }: CliSocket,
  host = new CliHost(),
): Promise<AdminServer> {
  host.watch(engine);
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    socket.on('error', () => {});
    const connection = new Connection(engine, host, level, socket, timeout);
    connection.preferences.severity = severity;
    connection.serve().catch(() => socket.destroy());
  });
  server.maxConnections = maxClients;
  try {
    const where = address.startsWith('fd:') ? null : parseAddress(address);
    const path = where?.family === 'unix' && where.host[0] !== '\0' ? where.host : null;
    if (path !== null && lstatSync(path, { throwIfNoEntry: false })?.isSocket()) rmSync(path);
    // The file is made by listen() itself, and must at no moment be open to others.
    const umask = process.umask(0o177);
    try {
      server.listen(
        where === null
          ? { fd: Number(address.slice(3)) }
          : where.family === 'unix'
            ? { path: where.host }
            : where,
      );
    } finally {
      process.umask(umask);
    }
    await once(server, 'listening');
    if (path !== null) chmodSync(path, mode);
  } catch (error) {
    throw new Error(`cannot open the CLI socket ${address}: ${messageOf(error)}`, { cause: error });
  }
  server.on('error', (error) => engine.diagnostics.warn('cli', error.message));
  const bound = server.address();
  const tcp = typeof bound === 'object' && bound?.port !== undefined;
  const entry = {
    address: tcp ? formatAddress(ipEndpoint(bound.address, bound.port)) : address,
    level,
  };
  host.sockets.add(entry);
  return {
    address: entry.address,
    close() {
      host.sockets.delete(entry);
      server.close();
    },
  };
}
