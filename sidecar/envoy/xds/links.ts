// Keeps a link open to the source of everything that is wanted. The aggregated stream is shared. As in Envoy,
// every other subscription has a link of its own: pilot-agent ends a stream on which it cannot give a
// secret, and the other secrets must go on being renewed.
import type { Clock } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { AdsClient } from '../../discovery/ads-client.js';
import type { XdsNode } from '../../model/ads.js';
import type { EnvoyKind } from '../config/site.js';
import type { FileProvider, Source, XdsServer } from '../config/sources.js';
import { Interest, type Asked, type Feed } from './feed.js';
import { OWN_STREAM_PING, serviceOf } from './types.js';

export const MAX_LINKS = 1000;

/** Stands in a table of held names for a wildcard. */
const ALL = null;

export interface Link {
  close(): void;
}

export interface LinkContext {
  readonly node: XdsNode;
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
  readFile(file: FileProvider): Buffer;
}

interface OpenLink {
  readonly id: string;
  readonly interest: Interest;
  readonly link: Link;
}

export class Links {
  /** For each type, what is asked of the aggregated stream. */
  readonly aggregated = new Map<EnvoyKind, Interest>();
  private readonly own = new Map<EnvoyKind, Map<string | typeof ALL, OpenLink>>();
  private readonly reading = new Set<Promise<void>>();
  /** Some source has been a file. */
  hasFiles = false;
  private count = 0;
  private closed = false;

  constructor(
    feeds: readonly Feed[],
    private readonly context: LinkContext,
  ) {
    for (const feed of feeds) {
      const asked = feed.wildcard?.provider.type === 'ads' ? null : new Map();
      this.aggregated.set(feed.kind, new Interest(feed, asked));
      this.own.set(feed.kind, new Map());
    }
  }

  /** Opens and closes links, to match what the feed wants. */
  follow(feed: Feed): void {
    if (this.closed) return;
    const { kind, wildcard, wanted } = feed;
    if (wildcard !== undefined) return this.open(feed, ALL, wildcard, null);
    const links = this.linksOf(kind);
    for (const [held, { id, interest, link }] of links) {
      if (held !== ALL && wanted.get(held)?.id === id) continue;
      link.close();
      // What it has already given may still be waiting for its turn.
      interest.ask(new Map());
      links.delete(held);
      this.count--;
    }
    const aggregated = new Map<string, string>();
    for (const [held, want] of wanted) {
      if (want.provider.type === 'ads') aggregated.set(want.name, held);
      else this.open(feed, held, want, new Map([[want.name, held]]));
    }
    this.aggregated.get(kind)?.ask(aggregated);
  }

  /** Resolves once every file has been read, and those that it names in turn. */
  async filesRead(): Promise<void> {
    while (this.reading.size > 0) await Promise.all(this.reading);
  }

  hasRead(kind: EnvoyKind, held: string): boolean {
    return this.linksOf(kind).get(held)?.interest.hasText === true;
  }

  /** A resource has been taken back after its version was acknowledged. */
  disown(kind: EnvoyKind, held: string): void {
    const links = this.linksOf(kind);
    const interest = (links.get(held) ?? links.get(ALL))?.interest ?? this.aggregated.get(kind);
    if (interest !== undefined) interest.version = '';
  }

  close(): void {
    this.closed = true;
    for (const links of this.own.values()) for (const { link } of links.values()) link.close();
  }

  private linksOf(kind: EnvoyKind): Map<string | typeof ALL, OpenLink> {
    return this.own.get(kind) as Map<string | typeof ALL, OpenLink>;
  }

  private open(
    feed: Feed,
    held: string | typeof ALL,
    { provider, id }: Source,
    asked: Asked,
  ): void {
    const links = this.linksOf(feed.kind);
    if (provider.type === 'ads' || links.has(held)) return;
    const subject = held === ALL ? `${feed.kind}s` : `${feed.kind} "${held}"`;
    const interest = new Interest(feed, asked);
    try {
      if (this.count >= MAX_LINKS)
        throw new Error(`at most ${MAX_LINKS} resources can have sources of their own`);
      let link: Link;
      if (provider.type === 'grpc') link = this.stream(provider.server, interest, subject);
      else if (provider.type === 'file') link = this.watch(provider, interest);
      else {
        const { RestLink } = loadPart(() => import('./rest-link.js'));
        link = new RestLink(provider.server, interest, subject, this.context);
      }
      links.set(held, { id, interest, link });
      this.count++;
    } catch (error) {
      this.context.diagnostics.warn('xds', `${subject} is not asked for: ${messageOf(error)}`);
    }
  }

  private stream(server: XdsServer, interest: Interest, subject: string): Link {
    const { node, clock, diagnostics } = this.context;
    const service = { path: serviceOf(interest.feed.kind, server.protocol), server: subject };
    const options = { ...server, service, pingInterval: OWN_STREAM_PING };
    const client = new AdsClient(options, node, [interest], () => {}, clock, diagnostics);
    void client.connect();
    return client;
  }

  private watch(file: FileProvider, interest: Interest): Link {
    const { FileLink } = loadPart(() => import('./file-link.js'));
    const link = new FileLink(file, interest, this.context);
    const { firstRead } = link;
    this.hasFiles = true;
    this.reading.add(firstRead);
    void firstRead.then(() => this.reading.delete(firstRead));
    return link;
  }
}
