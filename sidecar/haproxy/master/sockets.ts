// Opens the sockets that -S names.
import { lchownSync } from 'node:fs';
import type { AdminServer } from '../../admin/port/server.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { Words } from '../../rules/keyword.js';
import { listenForCli } from '../cli/listen.js';
import { newGlobal, type CliSocket } from '../config/global.js';
import { CLI_SOCKET_OPTIONS, socketFileOf } from '../config/global/sockets.js';
import type { LineSite } from '../config/proxy.js';
import { addressesOf, takeLineOptions } from '../config/values.js';
import { MasterConnection } from './connection.js';
import type { Supervisor } from './supervisor.js';

/** Reads "ADDRESS,option,value...", whose options are those of `stats socket`. */
function parseMasterSocket(text: string): CliSocket {
  const [address, ...options] = text.split(',');
  const whole = { global: newGlobal(), withoutEffect: new Set(), notices: [] };
  try {
    const socket: CliSocket = { address: addressesOf(address)[0], level: 'admin' };
    const site = { whole, place: '-S' } as unknown as LineSite;
    takeLineOptions(new Words(options), CLI_SOCKET_OPTIONS, socket, site);
    return socket;
  } catch (error) {
    throw new Error(`-S ${text}: ${messageOf(error)}`, { cause: error });
  }
}

async function openMasterSocket(
  socket: CliSocket,
  supervisor: () => Promise<Supervisor>,
  diagnostics: Diagnostics,
): Promise<AdminServer> {
  const { address, level, uid = -1, gid = -1 } = socket;
  const server = await listenForCli(socket, diagnostics, async (client) =>
    new MasterConnection(await supervisor(), level, client).serve(),
  );
  const file = socketFileOf(address);
  if (file !== null && (uid !== -1 || gid !== -1)) lchownSync(file, uid, gid);
  diagnostics.info('cli', `the master is listening on ${server.address}`);
  return server;
}

/** They are opened before `start`, which may take the right to. A client that comes meanwhile waits. */
export async function withMasterSockets<T extends Supervisor>(
  given: readonly string[],
  diagnostics: Diagnostics,
  start: () => Promise<T>,
): Promise<T> {
  const servers: AdminServer[] = [];
  const started: Promise<T> = (async () => {
    for (const socket of given.map(parseMasterSocket))
      servers.push(await openMasterSocket(socket, () => started, diagnostics));
    return start();
  })();
  try {
    return await started;
  } catch (error) {
    for (const server of servers) server.close();
    throw error;
  }
}
