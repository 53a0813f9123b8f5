// What `pillion -f` needs to know of its configuration, beside the resources that it serves.
import { loadChecked } from '../../config/file-source.js';
import { translationOf } from '../../config/formats.js';
import type { Room } from '../../model/resource.js';
import type { Owner } from '../config/gathered/sockets.js';
import { socketFileOf } from '../config/global/sockets.js';
import { newGlobal, type Global } from '../config/global.js';
import { isWarning } from '../config/lines.js';
import { haproxyFormat } from '../format.js';
import type { HaproxyFlags } from './flags.js';

export interface SocketFile extends Owner {
  readonly path: string;
}

export interface Reading {
  /** Something would listen: a bind, a CLI socket, a log forwarder or a peer. */
  readonly listens: boolean;
  readonly global: Global;
  readonly notices: readonly string[];
  readonly bindFiles: readonly SocketFile[];
  readonly cliFiles: readonly SocketFile[];
  /** The inherited descriptors that it names. */
  readonly fds: readonly number[];
}

function filesAmong(address: string | undefined, { uid, gid }: Owner): SocketFile[] {
  const path = socketFileOf(address ?? '');
  return path === null ? [] : [{ path, uid, gid }];
}

/** Throws every fault that can be found without binding. */
export async function readConfiguration(
  { config, switches }: HaproxyFlags,
  room?: Room | null,
): Promise<Reading> {
  const { problems, notices, resources, translations } = await loadChecked(config, 'whole', room);
  const global = translationOf(haproxyFormat, translations)?.global ?? newGlobal();
  const strict = switches.has('-dW') || global.process.zeroWarning;
  const fatal = strict ? [...problems, ...notices.filter(isWarning)] : problems;
  if (fatal.length > 0) throw new Error(fatal.join('\n'));
  const listeners = resources.flatMap((one) => (one.kind === 'listener' ? one.spec : []));
  const binds = listeners.flatMap((listener) => listener.binds ?? []);
  const specs = resources.filter(({ kind }) => kind !== 'patternSet').map(({ spec }) => spec);
  // Binds, log targets and CLI sockets all write a descriptor in this one way.
  const named = JSON.stringify([specs, global.cliSockets]).matchAll(
    /"(?:address|bind)":"fd:(\d+)"/g,
  );
  const others = resources.some(({ kind }) => kind === 'logForwarder' || kind === 'peerGroup');
  return {
    listens: listeners.length > 0 || global.cliSockets.length > 0 || others,
    global,
    notices,
    bindFiles: binds.flatMap(({ address }) => filesAmong(address, {})),
    cliFiles: global.cliSockets.flatMap((socket) => filesAmong(socket.address, socket)),
    fds: [...named].map(([, fd]) => Number(fd)),
  };
}
