// Opens a socket for the runtime CLI, or for the master's.
import { once } from 'node:events';
import { chmodSync, lstatSync, rmSync } from 'node:fs';
import net from 'node:net';
import type { AdminServer } from '../../admin/port/server.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, parseAddress, type Address } from '../../net/address.js';
import { bindShared } from '../../net/shared-port.js';
import type { CliSocket } from '../config/global.js';

const MAX_CLIENTS = 10;
const MAX_WAITING = 100;

/** Serves `most` clients at a time, and the others in the order in which they came. */
class Turns {
  private readonly waiting = new Set<net.Socket>();
  private served = 0;

  constructor(
    private readonly most: number,
    private readonly serve: (client: net.Socket) => Promise<void>,
  ) {}

  add(client: net.Socket): void {
    if (this.served < this.most) return this.start(client);
    this.waiting.add(client);
    client.once('close', () => this.waiting.delete(client));
    // Nothing reads from it yet, so it ends only if it has sent no command.
    client.once('end', () => {
      if (this.waiting.delete(client)) client.destroy();
    });
  }

  closeWaiting(): void {
    for (const client of this.waiting) client.destroy();
    this.waiting.clear();
  }

  private start(client: net.Socket): void {
    this.served++;
    client.once('close', () => this.startNext());
    this.serve(client).catch(() => client.destroy());
  }

  private startNext(): void {
    this.served--;
    const next = [...this.waiting].find((client) => !client.destroyed);
    if (next === undefined) return;
    this.waiting.delete(next);
    this.start(next);
  }
}

function targetOf(address: string, where: Address | null): object {
  if (where === null) return { fd: Number(address.slice(3)) };
  return where.family === 'unix' ? { path: where.host } : where;
}

export async function listenForCli(
  { address, mode = 0o600, maxClients = MAX_CLIENTS, queues }: CliSocket,
  diagnostics: Diagnostics,
  serve: (client: net.Socket) => Promise<void>,
  /** A successor may bind the same port. */
  sharesPort = false,
): Promise<AdminServer> {
  const turns = new Turns(queues ? maxClients : Infinity, serve);
  const server = net.createServer({ allowHalfOpen: true }, (client) => {
    client.on('error', () => {});
    turns.add(client);
  });
  server.maxConnections = maxClients + (queues ? MAX_WAITING : 0);
  try {
    const where = address.startsWith('fd:') ? null : parseAddress(address);
    const path = where?.family === 'unix' && where.host[0] !== '\0' ? where.host : null;
    if (path !== null && lstatSync(path, { throwIfNoEntry: false })?.isSocket()) rmSync(path);
    const isShared = sharesPort && where !== null && where.family !== 'name' && where.port !== 0;
    const shared = isShared ? await bindShared(where, false, async (fd) => ({ fd })) : null;
    // The file is made by listen() itself, and must at no moment be open to others.
    const umask = process.umask(0o177);
    try {
      server.listen(shared ?? targetOf(address, where));
    } finally {
      process.umask(umask);
    }
    await once(server, 'listening');
    if (path !== null) chmodSync(path, mode);
  } catch (error) {
    throw new Error(`cannot open the CLI socket ${address}: ${messageOf(error)}`, { cause: error });
  }
  server.on('error', (error) => diagnostics.warn('cli', error.message));
  const bound = server.address();
  const tcp = typeof bound === 'object' && bound?.port !== undefined;
  return {
    address: tcp ? formatAddress(ipEndpoint(bound.address, bound.port)) : address,
    close() {
      server.close();
      turns.closeWaiting();
    },
  };
}
