// The CLI's sockets, and what `unix-bind` sets for every socket file.
import { fileOf, parseAddress } from '../../../net/address.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import {
  CLI_LEVELS,
  SEVERITY_FORMS,
  type FileSettings,
  type UnixBind,
  type CliSocket,
} from '../gathered/sockets.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite, Whole } from '../proxy.js';
import { addressesOf, oneOf, takeLineOptions, takeTime, type LineOptions } from '../values.js';
import { onGlobal } from './keyword.js';
import { OWNER_OPTIONS } from './owners.js';

/** Null unless the address, in the model's form, is a socket file. */
export function socketFileOf(address: string): string | null {
  return /^(unix:|\/)/.test(address) ? fileOf(parseAddress(address)) : null;
}

const FILE_OPTIONS: LineOptions<FileSettings, LineSite> = {
  ...OWNER_OPTIONS,
  mode: (words, file) => {
    const mode = words.take('the mode');
    if (!/^[0-7]{3,4}$/.test(mode)) throw new Error(`the mode "${mode}" is not octal`);
    file.mode = parseInt(mode, 8);
  },
};

const takeClients = (words: Words): number => parseBounded(words.take('the number'), 1, 1 << 20);

export const CLI_SOCKET_OPTIONS: LineOptions<CliSocket, LineSite> = {
  ...FILE_OPTIONS,
  level: (words, socket) => (socket.level = oneOf(words, CLI_LEVELS)),
  'severity-output': (words, socket) => (socket.severity = oneOf(words, SEVERITY_FORMS)),
  // No socket is ever passed on: a reload happens in place.
  'expose-fd': 1,
  maxconn: (words, socket) => (socket.maxClients = takeClients(words)),
  backlog: 1,
  'defer-accept': 0,
  id: 1,
  nice: 1,
  process: 1,
  shards: 1,
  // A socket on an IPv6 address takes both families as it is.
  v4v6: 0,
  thread: 1,
  name: 1,
  label: 1,
};

function applyUnixBind({ global: { unixBind, cliSockets }, proxies }: Whole): void {
  const { prefix = '', ...defaults } = unixBind;
  const isFile = (address: string): boolean => /^unix:(?!(abns)?@)/.test(address);
  const prefixed = (address: string): string => `unix:${prefix}${address.slice(5)}`;
  for (const socket of cliSockets.filter(({ address }) => isFile(address)))
    Object.assign(socket, { ...defaults, ...socket, address: prefixed(socket.address) });
  for (const { value: bind } of proxies.flatMap(({ binds }) => binds)) {
    if (bind.address === undefined || !isFile(bind.address)) continue;
    bind.address = prefixed(bind.address);
    bind.fileUser ??= defaults.uid?.toString();
    bind.fileGroup ??= defaults.gid?.toString();
    if (defaults.mode !== undefined) bind.fileMode ??= defaults.mode.toString(8).padStart(3, '0');
  }
}

export const socketKeywords: Keywords<LineSite> = {
  'unix-bind': (words, site) => {
    const { whole } = site;
    const isFirst = Object.keys(whole.global.unixBind).length === 0;
    const options: LineOptions<UnixBind, LineSite> = {
      ...FILE_OPTIONS,
      prefix: (_, unixBind) => (unixBind.prefix = textOf(words.take('the prefix'))),
    };
    whole.global.unixBind.prefix ??= '';
    takeLineOptions(words, options, whole.global.unixBind, site);
    if (!isFirst) return;
    whole.finishers.push(() => {
      applyUnixBind(whole);
      return [];
    });
  },
  'stats timeout': onGlobal((words, global) => {
    global.cliTimeout = takeTime(words);
    if (global.cliTimeout === 0) throw new Error('the time must be more than 0');
  }),
  'stats maxconn': onGlobal((words, global) => {
    global.cliMaxClients = takeClients(words);
    for (const socket of global.cliSockets) socket.maxClients = global.cliMaxClients;
  }),
  'stats socket': (words, site) => {
    const { cliSockets, cliMaxClients, env } = site.whole.global;
    const given = words.take('the address');
    const addresses = given.split(',').flatMap(addressesOf);
    for (const address of addresses) if (!address.startsWith('fd:')) parseAddress(address);
    const socket: CliSocket = {
      address: '',
      level: 'operator',
      maxClients: cliMaxClients,
      queues: true,
    };
    takeLineOptions(words, CLI_SOCKET_OPTIONS, socket, site);
    for (const address of addresses) cliSockets.push({ ...socket, address });
    env.HAPROXY_CLI = [env.HAPROXY_CLI ?? [], textOf(given)].flat().join(';');
  },
};
