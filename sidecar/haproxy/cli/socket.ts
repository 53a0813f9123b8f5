// Serves the runtime CLI on a socket.
import type { Socket } from 'node:net';
import type { AdminServer } from '../../admin/port/server.js';
import type { Engine } from '../../runtime/engine.js';
import type { CliSocket } from '../config/global.js';
import { CliHost } from './command.js';
import { Connection } from './connection.js';
import { listenForCli } from './listen.js';

const IDLE_TIMEOUT = 10_000;

export async function startCli(
  engine: Engine,
  socket: CliSocket,
  host = new CliHost(),
): Promise<AdminServer> {
  const { level, severity = 'none', timeout = IDLE_TIMEOUT } = socket;
  host.watch(engine);
  const serve = (client: Socket): Promise<void> => {
    host.clients++;
    client.once('close', () => host.clients--);
    const connection = new Connection(engine, host, level, client, timeout);
    connection.preferences.severity = severity;
    return connection.serve();
  };
  const server = await listenForCli(socket, engine.diagnostics, serve, engine.driver.sharesPorts);
  const entry = { address: server.address, level };
  host.sockets.add(entry);
  return {
    address: entry.address,
    close() {
      host.sockets.delete(entry);
      server.close();
    },
  };
}
