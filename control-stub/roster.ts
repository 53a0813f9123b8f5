// Fills the peer groups that ask for it with the sidecars that are connected.
import type { Clock, Timer } from '../sidecar/base/clock.js';
import { messageOf, type Diagnostics } from '../sidecar/base/diagnostics.js';
import type { Peer, PeerGroup } from '../sidecar/model/generated/types.js';
import { peerAddressOf } from '../sidecar/model/peer-address.js';
import type { Kind } from '../sidecar/model/resource.js';
import { decodeMessage, encodeMessage } from '../sidecar/model/wire.js';
import { hashOf, type Audience, type Catalog, type Offer } from './catalog.js';

/** Longer than a sidecar's longest wait between two attempts to connect. */
const GRACE = 20_000;
/** The most that a sidecar accepts. */
const MAX_PEERS = 1024;

export interface Member {
  readonly audience: Audience;
  /** Where its stream comes from. */
  readonly sourceHost: string;
  /** Its --peer-address. */
  readonly announced: string | undefined;
}

function addressOf({ announced, sourceHost }: Member, { bind = '' }: PeerGroup): string {
  const address = peerAddressOf(announced ?? sourceHost, Number(/:(\d+)$/.exec(bind)?.[1] ?? 0));
  if (address.endsWith(':0'))
    throw new Error("neither its --peer-address nor the group's bind has a port");
  return address;
}

export class Roster {
  /** The stub has only just started, so some members may not have found it again yet. */
  private gathering = true;
  /** The oldest stream first. One that has ended has the timer of its grace. */
  private readonly members = new Map<Member, Timer | null>();
  private readonly specs = new WeakMap<Offer, PeerGroup>();
  /** What has been worked out since the last change. */
  private readonly filled = new Map<Offer, Offer>();
  private readonly warnings = new WeakMap<Member, Set<string>>();

  constructor(
    private readonly catalog: Catalog,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
    private readonly onChange: () => void,
  ) {
    clock.after(GRACE, () => {
      this.gathering = false;
      onChange();
    });
  }

  names(kind: Kind): Iterable<string> {
    return this.catalog.names(kind);
  }

  offerFor(audience: Audience, kind: Kind, name: string): Offer | undefined {
    const offer = this.catalog.offerFor(audience, kind, name);
    if (offer === undefined || !this.specOf(offer).peersFromControlPlane) return offer;
    const filled = this.filled.get(offer) ?? this.fill(offer, name);
    this.filled.set(offer, filled);
    return filled;
  }

  /** Whether a group of this sidecar's may lack members that it knew before the stub started. */
  isIncompleteFor(audience: Audience): boolean {
    return (
      this.gathering && [...this.names('peerGroup')].some((name) => this.groupOf(audience, name))
    );
  }

  join(member: Member): void {
    for (const [known, grace] of this.members) {
      if (grace === null || known.audience.id !== member.audience.id) continue;
      grace.cancel();
      this.members.delete(known);
    }
    this.members.set(member, null);
    this.refresh();
  }

  leave(member: Member): void {
    if (this.members.get(member) !== null) return;
    const grace = this.clock.after(GRACE, () => {
      this.members.delete(member);
      this.refresh();
    });
    this.members.set(member, grace);
  }

  /** For when the catalog's groups have changed. */
  forget(): void {
    this.filled.clear();
  }

  private refresh(): void {
    this.forget();
    this.onChange();
  }

  private specOf(offer: Offer): PeerGroup {
    const spec = this.specs.get(offer) ?? (decodeMessage('PeerGroup', offer.bytes) as PeerGroup);
    this.specs.set(offer, spec);
    return spec;
  }

  /** That sidecar's version of the group, if it is one to fill. */
  private groupOf(audience: Audience, name: string): PeerGroup | undefined {
    const offer = this.catalog.offerFor(audience, 'peerGroup', name);
    const spec = offer && this.specOf(offer);
    return spec?.peersFromControlPlane ? spec : undefined;
  }

  /** Of two with one name or address, a listed peer wins, and then the newer stream. */
  private fill(offer: Offer, name: string): Offer {
    const spec = this.specOf(offer);
    const listed = spec.peers ?? [];
    const names = new Set(listed.map((peer) => peer.name));
    const owners = new Map(listed.map((peer) => [peer.address, peer.name]));
    const found: Required<Peer>[] = [];
    for (const member of [...this.members.keys()].reverse()) {
      const own = this.groupOf(member.audience, name);
      const peer = own?.localName ?? member.audience.id;
      if (own === undefined || names.has(peer)) continue;
      // Every sidecar would refuse a group with one bad member.
      try {
        if (!/^[^\s\p{Cc}]{1,255}$/u.test(peer)) throw new Error('a peer cannot have that name');
        if (names.size >= MAX_PEERS) throw new Error(`it has ${MAX_PEERS} members already`);
        const address = addressOf(member, own);
        if (owners.has(address)) throw new Error(`"${owners.get(address)}" is at ${address}`);
        names.add(peer);
        owners.set(address, peer);
        found.push({ name: peer, address });
      } catch (error) {
        this.warnOnce(member, `peer group "${name}" leaves out "${peer}": ${messageOf(error)}`);
      }
    }
    found.sort((a, b) => (a.name < b.name ? -1 : 1));
    const peers = [...listed, ...found];
    const bytes = encodeMessage('PeerGroup', { ...spec, peers, peersFromControlPlane: undefined });
    return { ...offer, bytes, version: hashOf(bytes) };
  }

  private warnOnce(member: Member, text: string): void {
    const given = this.warnings.get(member) ?? new Set();
    if (!given.has(text)) this.diagnostics.warn('control', text);
    this.warnings.set(member, given.add(text));
  }
}
