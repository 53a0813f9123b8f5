// Turns a PeerGroup resource into a group's settings.
import { loadPart } from '../../base/load.js';
import type { PeerGroup } from '../../model/generated/types.js';
import {
  FieldError,
  within,
  type FieldPath,
  type Need,
  type ResourceOf,
} from '../../model/resource.js';
import { formatAddress, parseAddress, UNNAMED, type Address } from '../../net/address.js';
import type * as Acceptor from '../../net/tls/acceptor.js';
import type * as Connector from '../../net/tls/connector.js';
import type { TrustNames } from '../../net/tls/trust.js';
import { NAME_MARK } from './identity.js';

export const MAX_PEERS = 1024;

export interface GroupBind {
  /** Two with one key are the same socket. */
  readonly key: string;
  readonly address: Address;
  readonly fd?: number;
  readonly field: FieldPath;
}

export interface GroupSettings {
  readonly name: string;
  readonly localName: string;
  /** The others. */
  readonly peers: ReadonlyMap<string, Address>;
  /** The cluster whose servers are the members. */
  readonly cluster: string | undefined;
  /** Null if it only calls. */
  readonly bind: GroupBind | null;
  readonly acceptor: Acceptor.TlsAcceptor | null;
  readonly connector: Connector.TlsConnector | null;
  readonly sni: string;
  readonly memberIdentity: string | undefined;
  /** What the certificates of the members that it calls are judged by. */
  readonly connectTrust: TrustNames;
  /** Differs when sessions were let in on other terms. */
  readonly terms: string;
  readonly needs: readonly Need[];
}

function checkName(field: FieldPath, name = ''): string {
  if (/^[^\s\p{Cc}]{1,255}$/u.test(name)) return name;
  throw new FieldError(field, 'is required, and has up to 255 characters with no white space');
}

function compileBind(text: string, field: FieldPath, ownFile: boolean): GroupBind {
  const inherited = /^fd:(\d{1,6})$/.exec(text);
  if (inherited !== null) {
    if (!ownFile)
      throw new FieldError(field, "only a sidecar's own file can name an inherited socket");
    return { key: text, address: UNNAMED, fd: Number(inherited[1]), field };
  }
  const address = within(field, () => parseAddress(text));
  return { key: formatAddress(address), address, field };
}

function compilePeers({ peers = [] }: PeerGroup, localName: string): Map<string, Address> {
  if (peers.length > MAX_PEERS) throw new FieldError(['peers'], `can have at most ${MAX_PEERS}`);
  const seen = new Set<string>();
  const others = new Map<string, Address>();
  peers.forEach((peer, index) => {
    const name = checkName(['peers', index, 'name'], peer.name);
    const field = ['peers', index, 'address'];
    if (seen.has(name)) throw new FieldError(['peers', index, 'name'], `"${name}" is given twice`);
    seen.add(name);
    if (name === localName) return;
    const address = within(field, () => parseAddress(peer.address ?? ''));
    if (address.family !== 'unix' && address.port === 0)
      throw new FieldError(field, 'needs a port');
    others.set(name, address);
  });
  return others;
}

function checkMemberIdentity(
  { memberIdentity, acceptTls, connectTls }: PeerGroup,
  listens: boolean,
): void {
  if (memberIdentity === undefined) return;
  if (!memberIdentity.includes(NAME_MARK))
    throw new FieldError(
      ['memberIdentity'],
      `must have "${NAME_MARK}" where the member's name goes`,
    );
  const asks = acceptTls?.certificates?.every(
    (one) => (one.clientAuth ?? acceptTls.clientAuth)?.ca,
  );
  if ((listens && !asks) || connectTls === undefined || connectTls.verify === 'none')
    throw new FieldError(
      ['memberIdentity'],
      'needs accept_tls and connect_tls to verify certificates',
    );
}

function checkMembersFromCluster(spec: PeerGroup, bind: GroupBind | null): void {
  if (spec.membersFromCluster === undefined) return;
  for (const key of ['peers', 'localName'] as const)
    if (spec[key] !== undefined)
      throw new FieldError([key], 'cannot be given together with members_from_cluster');
  if (!bind?.address.family.startsWith('ip') || bind.address.port === 0)
    throw new FieldError(
      ['bind'],
      'must be an IP address and the port of every member, as in "0.0.0.0:15030"',
    );
}

/** The settings of a group whose members have been found. */
export function withMembers(
  settings: GroupSettings,
  localName: string,
  peers: GroupSettings['peers'],
): GroupSettings {
  return { ...settings, localName, peers, terms: `${localName} ${settings.terms}` };
}

export function compileGroup(
  { spec, locate }: ResourceOf<'peerGroup'>,
  nodeId: string,
): GroupSettings {
  const { acceptTls, connectTls, peers = [] } = spec;
  const name = checkName(['name'], spec.name);
  const localName = checkName(['localName'], spec.localName ?? nodeId);
  const own = peers.findIndex((peer) => peer.name === localName);
  const bind = spec.bind ?? peers[own]?.address;
  const bindField = spec.bind === undefined ? ['peers', own, 'address'] : ['bind'];
  const acceptor =
    acceptTls &&
    within(['acceptTls'], () => {
      const { TlsAcceptor } = loadPart(() => import('../../net/tls/acceptor.js'));
      return new TlsAcceptor(acceptTls, [], ['acceptTls']);
    });
  const connector =
    connectTls &&
    within(['connectTls'], () => {
      const { TlsConnector } = loadPart(() => import('../../net/tls/connector.js'));
      return new TlsConnector(connectTls, [], ['connectTls']);
    });
  if (connectTls?.sni?.includes('%'))
    throw new FieldError(
      ['connectTls', 'sni'],
      'must be a plain name, as there is no request to read',
    );
  checkMemberIdentity(spec, bind !== undefined);
  const socket = bind === undefined ? null : compileBind(bind, bindField, locate !== undefined);
  checkMembersFromCluster(spec, socket);
  return {
    name,
    localName,
    peers: compilePeers(spec, localName),
    cluster: spec.membersFromCluster,
    bind: socket,
    acceptor: acceptor ?? null,
    connector: connector ?? null,
    sni: connectTls?.sni ?? '',
    memberIdentity: spec.memberIdentity,
    connectTrust: connectTls ?? {},
    terms: JSON.stringify([localName, acceptTls, connectTls, spec.memberIdentity]),
    needs: [...(acceptor?.needs ?? []), ...(connector?.needs ?? [])],
  };
}
