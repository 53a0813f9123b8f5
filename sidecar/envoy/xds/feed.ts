// The resources of one of Envoy's types, whichever sources they come from, and what is asked of each source.
import { isDeepStrictEqual } from 'node:util';
import type { Delivery, Subscriber } from '../../discovery/ads-client.js';
import type { HeldVersion } from '../../model/ads-versions.js';
import type { XdsResource } from '../../model/ads.js';
import type { DocumentEntry, ResourceDocument } from '../config/documents.js';
import type { EnvoyKind } from '../config/site.js';
import type { Source } from '../config/sources.js';
import type { Held } from '../config/translator.js';
import type { Want } from '../config/wants.js';
import type { Subscription } from './subscription.js';
import { MESSAGES } from './types.js';

/** By the name that a source knows, the name under which the resource is held. Null for a wildcard. */
export type Asked = ReadonlyMap<string, string> | null;

/** One that came as text has been decoded already. */
export type Entry = XdsResource & { readonly decoded?: DocumentEntry };

export interface Update extends Delivery {
  readonly resources: Iterable<Entry>;
  readonly isText?: boolean;
}

/** Where a feed's updates go. Each returns what is refused, or ''. */
export interface Intake {
  take(interest: Interest, update: Update): Promise<string>;
  /** The source has given something that cannot be read at all. */
  fail(interest: Interest, problem: string): Promise<string>;
}

/** What is asked of one source. It can give and remove only that. */
export class Interest implements Subscriber {
  readonly typeUrl: string;
  version = '';
  /** Its source answers in text, and has done so. */
  hasText = false;
  names: ReadonlySet<string> | null;

  constructor(
    readonly feed: Feed,
    public asked: Asked,
  ) {
    this.typeUrl = feed.typeUrl;
    this.names = asked && new Set(asked.keys());
  }

  get hasRefusals(): boolean {
    const { asked, feed } = this;
    if (asked === null) return feed.rejections.size > 0;
    return ['', ...asked.values()].some((held) => feed.rejections.has(held));
  }

  ask(asked: ReadonlyMap<string, string>): void {
    if (isDeepStrictEqual(asked, this.asked)) return;
    this.asked = asked;
    this.names = new Set(asked.keys());
  }

  *heldVersions(): Generator<HeldVersion> {
    const { asked, feed } = this;
    for (const name of (asked ?? feed.held).keys()) {
      const held = feed.held.get(asked?.get(name) ?? name);
      if (held !== undefined) yield { name, version: held.origin?.version };
    }
  }

  receive(delivery: Delivery): Promise<string> {
    return this.feed.intake.take(this, delivery);
  }

  /** `read` gives the document, or throws what is wrong with it. */
  receiveText(read: (only: string | null) => ResourceDocument): Promise<string> {
    const { intake } = this.feed;
    const [only = null] = this.names ?? [];
    try {
      const { version, entries } = read(only);
      const resources = entries.map((decoded) => {
        const value = Buffer.from(JSON.stringify(decoded.message));
        const resource = { type_url: this.typeUrl, value };
        return { name: decoded.name, version, resource, decoded };
      });
      return intake.take(this, { version, resources, removed: null, isText: true });
    } catch (error) {
      return intake.fail(this, (error as Error).message);
    }
  }
}

export class Feed implements Subscription {
  readonly typeUrl: string;
  version = '';
  answered = false;
  /** By the name under which each is held. */
  wanted: ReadonlyMap<string, Want> = new Map();
  readonly rejections = new Map<string, string>();
  readonly updates = { accepted: 0, rejected: 0 };

  constructor(
    readonly kind: EnvoyKind,
    /** Where all resources of this type come from, if they are not asked for by name. */
    readonly wildcard: Source | undefined,
    readonly held: ReadonlyMap<string, Held>,
    readonly intake: Intake,
  ) {
    this.typeUrl = `type.googleapis.com/envoy.${MESSAGES[kind]}`;
  }

  /** What a snapshot can stand in for, which is nothing that a file gives. */
  forSnapshot(): Interest | null {
    const { wildcard, wanted } = this;
    if (wildcard !== undefined)
      return wildcard.provider.type === 'file' ? null : new Interest(this, null);
    const served = [...wanted].filter(([, { provider }]) => provider.type !== 'file');
    // Of two with one name, the snapshot has the one that is held under it.
    const pairs = served.toSorted(([a], [b]) => b.length - a.length);
    return new Interest(this, new Map(pairs.map(([held, { name }]) => [name, held])));
  }

  /** Returns whether that is a change. */
  follow(wanted: ReadonlyMap<string, Want>): boolean {
    const isKnown = ([held, { id, timeout }]: [string, Want]): boolean => {
      const known = this.wanted.get(held);
      return known?.id === id && known.timeout === timeout;
    };
    if (wanted.size === this.wanted.size && [...wanted].every(isKnown)) return false;
    this.wanted = wanted;
    return true;
  }
}
