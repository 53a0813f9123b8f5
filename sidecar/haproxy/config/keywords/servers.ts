// The `server` line and its options, and the keywords on how servers are chosen and reached.
import type { Server } from '../../../model/generated/types.js';
import { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { takeGuid } from '../guids.js';
import { textOf } from '../lines.js';
import { takeLogProto } from '../logs/backends.js';
import { socketKindOf } from '../logs/targets.js';
import { only, type Keywords, type LineSite, type ProxySite } from '../proxy.js';
import { finishDns, SERVER_DNS_OPTIONS, takeSlotNames } from '../resolvers.js';
import { SERVER_TLS_OPTIONS } from '../tls/servers.js';
import { addressesOf, splitQuic, takeLineOptions, type LineOptions } from '../values.js';
import { SERVER_BALANCE_OPTIONS, settleLimits } from './balance.js';
import { notePortless, SERVER_CHECK_OPTIONS } from './server-checks.js';
import { SERVER_TRANSPORT_OPTIONS } from './transport.js';

export const SERVER_OPTIONS: LineOptions<Server, LineSite> = {
  ...SERVER_TRANSPORT_OPTIONS,
  ...SERVER_TLS_OPTIONS,
  ...SERVER_DNS_OPTIONS,
  ...SERVER_BALANCE_OPTIONS,
  ...SERVER_CHECK_OPTIONS,
  weight: (words, server) => (server.weight = parseBounded(words.take('the weight'), 0, 256)),
  id: (words, server) => (server.id = parseBounded(words.take('the id'), 1, 2 ** 32 - 1)),
  disabled: (_, server) => (server.state = 'maint'),
  enabled: (_, server) => delete server.state,
  backup: (_, server) => (server.backup = true),
  'no-backup': (_, server) => delete server.backup,
  'non-stick': (_, server) => (server.nonStick = true),
  stick: (_, server) => delete server.nonStick,
  redir: (words, server) => (server.redirectPrefix = textOf(words.take('the prefix'))),
  'log-proto': takeLogProto,
  guid: (words, { name }, site) => {
    if (name === undefined) throw new Error('only one server can have a guid');
    takeGuid(words, { kind: 'server', name }, site);
  },
  'log-bufsize': 1,
};

/** With no port, or with an offset for one, a server is reached on the port that the client came to. */
function serverAddressOf(
  word: string,
  { whole }: LineSite,
): { addresses: string[]; offset: number } {
  const text = word.replace(/\$\{(\w+)}/g, (_, name: string) => whole.global.env?.[name] ?? '');
  const isPath = /^(\/|(fd|abnsz?|unix|uxst)@)/.test(text);
  const [, host, offset = '0'] =
    /^(.*):([+-]\d+)?$/.exec(text) ?? /^([^:]*|\[.*])$/.exec(text) ?? [];
  return {
    addresses: addressesOf(isPath || host === undefined ? text : `${host}:0`),
    offset: Number(offset) & 0xffff,
  };
}

/** The address and the options of a `server` line, or of the CLI's `add server`. */
export function takeServer(words: Words, base: Server, site: LineSite): Server {
  const [quic, word] = splitQuic(words.take('the address'));
  const [kind, rest] = socketKindOf(word);
  const {
    addresses: [address, ...more],
    offset,
  } = serverAddressOf(rest, site);
  if (more.length > 0) throw new Error('a server has one port, not a range');
  const server = { ...structuredClone(base), address };
  if (offset !== 0) server.portOffset = offset;
  if (kind === 'dgram') server.logTransport = 'datagram';
  takeLineOptions(words, SERVER_OPTIONS, server, site);
  if (/^[^_].*:0$/.test(address) && !/:\d+$/.test(rest)) notePortless(server);
  settleLimits(server);
  if (quic) server.transport = { ...server.transport, protocol: 'http3' };
  return finishDns(server, site);
}

function addServer(name: string, words: Words, site: ProxySite): void {
  const { proxy, place } = site;
  const [odd] = /[^\w.:-]/.exec(name) ?? [];
  if (odd !== undefined) throw new Error(`a server's name cannot have "${odd}"`);
  const value = takeServer(
    words,
    { name: `${proxy.name}/${name}`, ...proxy.settings.server },
    site,
  );
  const twin = value.id && proxy.servers.find((other) => other.value.id === value.id);
  // The servers of one template share a line, and the first of them has its id.
  if (twin && twin.place === place) delete value.id;
  else if (twin) throw new Error(`the id ${value.id} is already used at ${twin.place}`);
  proxy.servers.push({ value, place });
}

/** HAProxy lets a template repeat a name. Here a name is a server's identity, so the later one gets a suffix. */
function unusedName(name: string, { proxy, place, whole }: ProxySite): string {
  const isTaken = (one: string): boolean =>
    proxy.servers.some(({ value }) => value.name === `${proxy.name}/${one}`);
  let unused = name;
  for (let copy = 2; isTaken(unused); copy++) unused = `${name}.${copy}`;
  if (unused !== name)
    whole.notices.push(`${place}  "${name}" is taken, so this one is "${unused}"`);
  return unused;
}

export const serverKeywords: Keywords<ProxySite> = {
  'default-server': (words, site) =>
    takeLineOptions(words, SERVER_OPTIONS, site.proxy.settings.server, site),
  server: only(['backend', 'listen'], (words, site) =>
    addServer(textOf(words.take('the name')), words, site),
  ),
  'server-template': only(['backend', 'listen'], (words, site) => {
    const names = takeSlotNames(words);
    const rest = words.takeRest();
    for (const name of names) addServer(unusedName(name, site), new Words(rest), site);
  }),
  dispatch: only(['backend', 'listen'], (words, site) => addServer('dispatch', words, site)),
};
