// The secret discovery service. As in Envoy each secret has a stream of its own, because pilot-agent ends a
// stream on which it cannot give a secret, and the others must go on being renewed.
import { isDeepStrictEqual } from 'node:util';
import type { Clock } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { AdsClient, type Delivery, type Subscriber } from '../../discovery/ads-client.js';
import type { HeldVersion } from '../../model/ads-versions.js';
import type { XdsNode } from '../../model/ads.js';
import type { Source, XdsServer } from '../config/sources.js';
import type { Feed } from './feed.js';

export const MAX_SECRET_STREAMS = 1000;

const SERVICE = '/envoy.service.secret.v3.SecretDiscoveryService';
const METHODS = { sotw: 'StreamSecrets', delta: 'DeltaSecrets' };
/** The least that a gRPC server allows unless it is told otherwise, and pilot-agent's is not. */
const PING_INTERVAL = 360_000;

class OneSecret implements Subscriber {
  readonly typeUrl: string;
  readonly names: ReadonlySet<string>;
  version = '';

  constructor(
    private readonly feed: Feed,
    private readonly name: string,
  ) {
    this.typeUrl = feed.typeUrl;
    this.names = new Set([name]);
  }

  get hasRefusals(): boolean {
    return this.feed.rejections.has(this.name);
  }

  heldVersions(): Iterable<HeldVersion> {
    return this.feed.heldVersions(this.names);
  }

  async receive(delivery: Delivery): Promise<string> {
    const problem = await this.feed.take(delivery, this.names);
    if (problem === '') this.version = delivery.version;
    return problem;
  }
}

export class SecretStreams {
  private readonly streams = new Map<string, { server: XdsServer; client: AdsClient }>();
  private closed = false;

  constructor(
    private readonly feed: Feed,
    private readonly node: XdsNode,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {}

  follow(wanted: ReadonlyMap<string, Source>): void {
    if (this.closed) return;
    for (const [name, { server, client }] of this.streams) {
      if (isDeepStrictEqual(wanted.get(name)?.server, server)) continue;
      client.close();
      this.streams.delete(name);
    }
    for (const [name, { server }] of wanted) {
      if (server === undefined || this.streams.has(name)) continue;
      try {
        this.open(name, server);
      } catch (error) {
        this.diagnostics.warn('xds', `secret "${name}" is not asked for: ${messageOf(error)}`);
      }
    }
  }

  close(): void {
    this.follow(new Map());
    this.closed = true;
  }

  private open(name: string, server: XdsServer): void {
    if (this.streams.size >= MAX_SECRET_STREAMS)
      throw new Error(`at most ${MAX_SECRET_STREAMS} secrets can have streams of their own`);
    const service = { path: `${SERVICE}/${METHODS[server.protocol]}`, server: `secret "${name}"` };
    const client = new AdsClient(
      { ...server, service, pingInterval: PING_INTERVAL },
      this.node,
      [new OneSecret(this.feed, name)],
      () => {},
      this.clock,
      this.diagnostics,
    );
    this.streams.set(name, { server, client });
    void client.connect();
  }
}
