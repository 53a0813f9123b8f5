// The `peers` section.
import { messageOf } from '../../base/diagnostics.js';
import type { Peer, Server, ServerTls } from '../../model/generated/types.js';
import type { Resource } from '../../model/resource.js';
import type { Words } from '../../rules/keyword.js';
import type { Placed } from './gathered/placed.js';
import type { BindTerms } from './gathered/tls.js';
import { textOf, tolerate } from './lines.js';
import type { Keywords, LineSite, SectionKind } from './proxy.js';
import { resourceOf } from './resource.js';
import { takeTable } from './tables.js';
import { BIND_TLS_OPTIONS, listenerTlsOf } from './tls/binds.js';
import { finishTls, SERVER_TLS_OPTIONS } from './tls/servers.js';
import { addressesOf, takeLineOptions, type LineOptions } from './values.js';

/** Balancing and stickiness have no effect on a peer. */
const PEER_OPTIONS: LineOptions<Server, LineSite> = { ...SERVER_TLS_OPTIONS, weight: 1, cookie: 1 };

interface Section {
  readonly name: string;
  readonly localName: string;
  readonly bindTerms: BindTerms;
  readonly defaultServer: Server;
  /** The other members. */
  readonly servers: Placed<Server>[];
  bind?: Placed<string>;
  hasLocal: boolean;
  disabled: boolean;
}

function takeAddress(words: Words): string {
  const [address, ...more] = words.take('the address').split(',').flatMap(addressesOf);
  if (more.length > 0) throw new Error('a peer has one address');
  return address;
}

function takeBind(section: Section, words: Words, site: LineSite): void {
  if (section.bind !== undefined)
    throw new Error(`the local peer has an address from ${section.bind.place}`);
  section.bind = { value: takeAddress(words), place: site.place };
}

function takeMember(
  section: Section,
  keyword: 'peer' | 'server',
  words: Words,
  site: LineSite,
): void {
  const name = textOf(words.take('the name'));
  const server = { ...structuredClone(section.defaultServer), name };
  if (name !== section.localName && words.rest().length === 0) {
    tolerate(words, `the peer "${name}" has no address, and is left out`);
  } else if (name !== section.localName) {
    server.address = takeAddress(words);
    section.servers.push({ value: server, place: site.place });
  } else if (section.hasLocal) {
    throw new Error(`"${name}" is given twice`);
  } else {
    section.hasLocal = true;
    const next = words.rest().at(0);
    if (keyword === 'peer' || (next !== undefined && !Object.hasOwn(PEER_OPTIONS, next)))
      takeBind(section, words, site);
  }
  takeLineOptions(words, PEER_OPTIONS, server, site);
}

/** A group calls all its members on the same terms. */
function connectTlsOf({ servers }: Section, { whole }: LineSite): ServerTls | undefined {
  const all = servers.map(
    ({ value, place }) =>
      // An address with no host name keeps the server's own from becoming an SNI format.
      finishTls({ ...value, address: ':0' }, 'tcp', { whole, place }).transport?.tls,
  );
  const other = all.findIndex((tls) => JSON.stringify(tls) !== JSON.stringify(all[0]));
  if (other >= 0)
    whole.problems.push(
      `${servers[other].place}  TLS options that differ between the peers of a section are not supported`,
    );
  return all[0];
}

function groupOf(section: Section, site: LineSite): Resource[] {
  const { name, localName, bind, servers } = section;
  const { whole, place } = site;
  // Tables may still name a group that has no members.
  const idle = [resourceOf('peerGroup', place, { name, localName })];
  if (section.disabled) return idle;
  if (bind === undefined && section.hasLocal)
    throw new Error(`${place}  the local peer "${localName}" needs a bind line`);
  if (bind === undefined) {
    whole.notices.push(
      `${place}  no peer is named "${localName}", so nothing is shared; see -L and localpeer`,
    );
    return idle;
  }
  let acceptTls;
  try {
    acceptTls = listenerTlsOf(section.bindTerms, {
      whole,
      place: bind.place,
      proxy: { name: `peers ${name}` },
    });
  } catch (error) {
    throw new Error(`${bind.place}  ${messageOf(error)}`, { cause: error });
  }
  const peers = servers.map(({ value, place: at }): Placed<Peer> => ({
    value: { name: value.name, address: value.address },
    place: at,
  }));
  const connectTls = connectTlsOf(section, site);
  return [
    resourceOf(
      'peerGroup',
      place,
      { name, localName, bind: bind.value, acceptTls, connectTls },
      { peers },
    ),
  ];
}

export const peerSection: SectionKind = (header, site): Keywords<LineSite> => {
  const section: Section = {
    name: textOf(header.take("the section's name")),
    localName: site.whole.global.env.HAPROXY_LOCALPEER ?? '',
    bindTerms: {},
    defaultServer: {},
    servers: [],
    hasLocal: false,
    disabled: false,
  };
  site.whole.finishers.push(() => groupOf(section, site));
  return {
    peer: (words, at) => takeMember(section, 'peer', words, at),
    server: (words, at) => takeMember(section, 'server', words, at),
    'default-server': (words, at) =>
      takeLineOptions(words, PEER_OPTIONS, section.defaultServer, at),
    'default-bind': (words, at) => takeLineOptions(words, BIND_TLS_OPTIONS, section.bindTerms, at),
    bind: (words, at) => {
      takeBind(section, words, at);
      takeLineOptions(words, BIND_TLS_OPTIONS, section.bindTerms, at);
    },
    table: (words, at) => {
      const name = `${section.name}/${textOf(words.take("the table's name"))}`;
      const table = takeTable(name, words, at);
      if (table.peerGroup !== undefined) throw new Error('a table here takes no "peers"');
      at.whole.finishers.push(() => [
        resourceOf('stickTable', at.place, { ...table, peerGroup: section.name }),
      ]);
    },
    disabled: () => (section.disabled = true),
    enabled: () => (section.disabled = false),
    log: null,
  };
};
