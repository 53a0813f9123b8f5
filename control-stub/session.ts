// One sidecar's ADS stream.
import type { ServerDuplexStream } from '@grpc/grpc-js';
import {
  labelsOf,
  type DeltaResponse,
  type SotwResponse,
  type XdsProtocol,
  type XdsRequest,
} from '../sidecar/model/ads.js';
import type { SidecarStatus } from '../sidecar/model/generated/types.js';
import { PEER_ADDRESS_KEY } from '../sidecar/model/peer-address.js';
import {
  KIND_ORDER,
  splitServerName,
  typeUrl,
  type Kind,
  type ResourceKey,
} from '../sidecar/model/resource.js';
import type { Audience, Catalog } from './catalog.js';
import { Feed } from './feed.js';
import type { Member, Roster } from './roster.js';

export type AdsCall = ServerDuplexStream<XdsRequest, SotwResponse | DeltaResponse>;

/** With this many responses of one kind unanswered, further changes gather until an answer comes. */
const MAX_UNANSWERED = 4;
const MAX_FOREIGN_TYPES = 64;
const MAX_TYPE_URL_LENGTH = 256;

export class Session {
  private audience: Audience | null = null;
  private announced: string | undefined;
  private member: Member | null = null;
  /** It came with peer groups from an earlier stream. */
  private hasGroups = false;
  private readonly feeds = new Map<Kind, Feed>();
  /** The types that are not Pillion's, and have had their one answer. */
  private readonly foreignTypes = new Set<string>();

  constructor(
    private readonly call: AdsCall,
    private readonly protocol: XdsProtocol,
    private readonly catalog: Catalog,
    private readonly roster: Roster,
  ) {}

  get pending(): boolean {
    return this.audience === null || [...this.feeds.values()].some((feed) => feed.pending);
  }

  get status(): SidecarStatus {
    const { id = '', labels = [] } = this.audience ?? {};
    const kinds = [...this.feeds.values()].map((feed) => feed.status);
    return { nodeId: id, labels: [...labels], protocol: this.protocol, kinds };
  }

  onRequest(request: XdsRequest): void {
    const node = request.node ?? { id: '' };
    if (this.audience === null) {
      this.audience = { id: node.id, labels: labelsOf(node) };
      this.announced = node.metadata?.fields[PEER_ADDRESS_KEY]?.stringValue;
    }
    const kind = KIND_ORDER.find((one) => typeUrl(one) === request.typeUrl);
    if (kind === undefined) return this.answerForeign(request);
    if (kind === 'peerGroup' && this.member === null) this.join(this.audience, request);
    const offers = kind === 'peerGroup' ? this.roster : this.catalog;
    const feed = this.feeds.get(kind) ?? new Feed(kind, this.protocol, this.audience, offers);
    this.feeds.set(kind, feed);
    feed.onRequest(request);
    this.flush();
  }

  onChange(keys: readonly ResourceKey[]): void {
    for (const { kind, name } of keys) this.feeds.get(kind)?.touch(name);
    this.flush();
  }

  onEnd(): void {
    if (this.member !== null) this.roster.leave(this.member);
  }

  /** Envoy, for one, does not start until it hears that there is nothing of a type. */
  private answerForeign({ typeUrl }: XdsRequest): void {
    const { foreignTypes } = this;
    if (foreignTypes.has(typeUrl) || foreignTypes.size >= MAX_FOREIGN_TYPES) return;
    if (typeUrl.length > MAX_TYPE_URL_LENGTH) return;
    foreignTypes.add(typeUrl);
    const common = { typeUrl, nonce: '1', resources: [] };
    this.call.write(
      this.protocol === 'delta'
        ? { ...common, systemVersionInfo: 'empty', removedResources: [] }
        : { ...common, versionInfo: 'empty' },
    );
  }

  private join(audience: Audience, { versionInfo, initialResourceVersions }: XdsRequest): void {
    const sourceHost = this.call.getPeer().replace(/^\[|\]?:\d+$/g, '');
    this.hasGroups = Boolean(versionInfo) || Object.keys(initialResourceVersions ?? {}).length > 0;
    this.member = { audience, sourceHost, announced: this.announced };
    this.roster.join(this.member);
  }

  /** After a restart of the stub, the list that a sidecar has is better than a part of it. */
  private keepsItsGroups(): boolean {
    return this.hasGroups && this.roster.isIncompleteFor(this.audience as Audience);
  }

  /**
   * Make before break: what is named goes out before what names it, and is withdrawn after it.
   * Listeners come and go in one response, so that one can take over another's address.
   */
  private flush(): void {
    const feeds = KIND_ORDER.filter(
      (kind) => kind !== 'peerGroup' || !this.keepsItsGroups(),
    ).flatMap((kind) => this.feeds.get(kind) ?? []);
    if (feeds.some((feed) => feed.unanswered.size >= MAX_UNANSWERED)) return;
    const next = (feed: Feed, withRemovals: boolean): ReturnType<Feed['next']> =>
      feed.next(withRemovals, (name) => this.isHeld(feed.kind, name));
    const additions = feeds.map((feed) => next(feed, feed.kind === 'listener'));
    const removals = feeds.toReversed().map((feed) => next(feed, true));
    for (const response of [...additions, ...removals])
      if (response !== null) this.call.write(response);
  }

  /** A listener's last good copy may still name a cluster, so that and its servers stay until the new one is accepted. */
  private isHeld(kind: Kind, name: string): boolean {
    if (this.feeds.get('listener')?.accepted !== false || kind === 'listener') return false;
    const cluster = kind === 'cluster' ? name : splitServerName(name)[0];
    return this.catalog.offerFor(this.audience as Audience, 'cluster', cluster) === undefined;
  }
}
