// One kind of resource on one stream: what the sidecar wants, has been sent, and has said of it.
import type { DeltaResponse, SotwResponse, XdsProtocol, XdsRequest } from '../sidecar/model/ads.js';
import { capacityFor } from '../sidecar/model/capacity.js';
import type { KindStatus } from '../sidecar/model/generated/types.js';
import { KINDS, snakeCase, typeUrl, type Kind } from '../sidecar/model/resource.js';
import { RpcError } from '../sidecar/model/rpc.js';
import { hashOf, type Audience, type Catalog, type Offer } from './catalog.js';

const NO_BYTES = Buffer.alloc(0);
const MAX_REASON_LENGTH = 1000;

export class Feed {
  /** The names in each response that has not been answered, by nonce. */
  readonly unanswered = new Map<string, string[]>();
  private wildcard = false;
  private names = new Set<string>();
  /** Once a name has been sent, an empty list no longer means everything. */
  private everNamed = false;
  private readonly sent = new Map<string, Pick<Offer, 'version' | 'bytes'>>();
  /** Names whose offer may differ from what was sent. However slow the sidecar, each is here once. */
  private readonly dirty = new Set<string>();
  private readonly rejections = new Map<string, string>();
  /** A response is owed even if nothing has changed. */
  private owed = true;
  private nonces = 0;

  constructor(
    readonly kind: Kind,
    private readonly protocol: XdsProtocol,
    private readonly audience: Audience,
    private readonly catalog: Pick<Catalog, 'names' | 'offerFor'>,
  ) {}

  get pending(): boolean {
    return this.owed || this.dirty.size > 0 || this.unanswered.size > 0;
  }

  /** The sidecar has accepted all that it was sent. */
  get accepted(): boolean {
    return this.unanswered.size === 0 && this.rejections.size === 0;
  }

  get status(): KindStatus {
    const { kind, pending } = this;
    return {
      kind,
      resources: this.sent.size,
      pending,
      rejections: [...new Set(this.rejections.values())],
    };
  }

  touch(name: string): void {
    if (this.sent.has(name) || this.offer(name) !== undefined) this.dirty.add(name);
    else this.dirty.delete(name);
  }

  onRequest(request: XdsRequest): void {
    const first = this.nonces === 0;
    if (request.responseNonce) this.onAnswer(request.responseNonce, request.errorDetail?.message);
    const wasWildcard = this.wildcard;
    const added =
      this.protocol === 'delta' ? this.subscribeDelta(request, first) : this.subscribeSotw(request);
    this.everNamed ||= this.names.size > 0;
    this.wildcard = this.names.has('*') || !this.everNamed;
    if (this.wildcard !== wasWildcard)
      for (const name of this.catalog.names(this.kind)) this.touch(name);
    for (const name of added) if (name !== '*') this.dirty.add(name);
    this.checkSize();
  }

  /** The next response, if there is anything to say. Removals wait unless `withRemovals`, and while `isHeld`. */
  next(
    withRemovals: boolean,
    isHeld: (name: string) => boolean,
  ): SotwResponse | DeltaResponse | null {
    const changed: string[] = [];
    const removed: string[] = [];
    for (const name of this.dirty) {
      const offer = this.offer(name);
      if (offer === undefined && (!withRemovals || isHeld(name))) continue;
      this.dirty.delete(name);
      if (offer === undefined) {
        this.sent.delete(name);
        this.rejections.delete(name);
        removed.push(name);
      } else {
        if (offer.version !== this.sent.get(name)?.version) changed.push(name);
        this.sent.set(name, offer);
      }
    }
    if (changed.length + removed.length === 0 && !(this.owed && withRemovals)) return null;
    this.owed = false;
    return this.respond(changed, removed);
  }

  /** A client may subscribe, or claim versions, without ever answering. */
  private checkSize(): void {
    const capacity = capacityFor(this.kind);
    // All that it has may be due for removal, while as many others are due to be sent.
    if (this.names.size > capacity || this.dirty.size > 2 * capacity)
      throw new RpcError('RESOURCE_EXHAUSTED', `a stream can name at most ${capacity} of a kind`);
  }

  private offer(name: string): Offer | undefined {
    const wanted = this.wildcard || this.names.has(name);
    return wanted ? this.catalog.offerFor(this.audience, this.kind, name) : undefined;
  }

  /** Returns the names to look at anew. */
  private subscribeDelta(request: XdsRequest, first: boolean): string[] {
    const { resourceNamesSubscribe: added = [], resourceNamesUnsubscribe: dropped = [] } = request;
    if (!this.everNamed && !first && added.length > 0) this.names.add('*');
    for (const name of added) this.names.add(name);
    for (const name of dropped) this.names.delete(name);
    this.everNamed ||= dropped.includes('*');
    for (const name of [...added, ...dropped]) this.sent.delete(name);
    const held = first ? Object.entries(request.initialResourceVersions ?? {}) : [];
    for (const [name, version] of held) this.sent.set(name, { version, bytes: NO_BYTES });
    return [...added, ...held.map(([name]) => name), ...(this.names.has('*') ? dropped : [])];
  }

  private subscribeSotw({ resourceNames = [] }: XdsRequest): string[] {
    const [before, after] = [this.names, new Set(resourceNames)];
    this.names = after;
    return [...before, ...after].filter((name) => before.has(name) !== after.has(name));
  }

  private onAnswer(nonce: string, refusal: string | undefined): void {
    const names = this.unanswered.get(nonce);
    if (names === undefined) return;
    // An answer may stand for earlier responses too.
    for (const earlier of this.unanswered.keys()) {
      if (Number(earlier) <= Number(nonce)) this.unanswered.delete(earlier);
    }
    // Pillion names each refused resource at the start of a line. Other clients refuse the lot.
    const start = `${snakeCase(KINDS[this.kind].plural)}[`;
    const lines = (refusal ?? '').split('\n').filter((line) => line.startsWith(start));
    for (const name of names.filter((one) => this.sent.has(one))) {
      const reason =
        lines.length > 0 ? lines.find((line) => line.startsWith(`${start}${name}]`)) : refusal;
      if (reason === undefined) this.rejections.delete(name);
      else this.rejections.set(name, reason.slice(0, MAX_REASON_LENGTH));
    }
  }

  private respond(changed: string[], removed: string[]): SotwResponse | DeltaResponse {
    const nonce = String(++this.nonces);
    const common = { typeUrl: typeUrl(this.kind), nonce };
    const names = this.protocol === 'delta' ? changed : [...this.sent.keys()];
    this.unanswered.set(nonce, names);
    const resources = names.map((name) => {
      const { version, bytes } = this.sent.get(name) as Offer;
      return { name, version, resource: { type_url: common.typeUrl, value: bytes } };
    });
    if (this.protocol === 'delta') {
      return { ...common, systemVersionInfo: nonce, resources, removedResources: removed };
    }
    const versionInfo = hashOf(
      resources
        .map(({ version }) => version)
        .sort()
        .join(),
    );
    return { ...common, versionInfo, resources: resources.map(({ resource }) => resource) };
  }
}
