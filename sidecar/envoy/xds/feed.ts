// The subscription to one type of Envoy's resources.
import { isDeepStrictEqual } from 'node:util';
import type { Delivery, Subscriber } from '../../discovery/ads-client.js';
import type { HeldVersion } from '../../model/ads-versions.js';
import type { EnvoyKind } from '../config/site.js';
import type { Source } from '../config/sources.js';
import type { Held } from '../config/translator.js';
import type { Subscription } from './subscription.js';
import { MESSAGES } from './types.js';

/** Null for a wildcard. */
export type Names = ReadonlySet<string> | null;

export class Feed implements Subscriber, Subscription {
  readonly typeUrl: string;
  version = '';
  answered = false;
  /** Those that are asked for on the aggregated stream. */
  names: Names;
  /** Those, and the ones that come from elsewhere. */
  wanted: ReadonlyMap<string, Source> = new Map();
  readonly rejections = new Map<string, string>();
  readonly updates = { accepted: 0, rejected: 0 };

  constructor(
    readonly kind: EnvoyKind,
    wildcard: boolean,
    readonly held: ReadonlyMap<string, Held>,
    /** A stream can give and remove only the resources that it has been asked for. */
    readonly take: (delivery: Delivery, asked: Names) => Promise<string>,
  ) {
    this.typeUrl = `type.googleapis.com/envoy.${MESSAGES[kind]}`;
    this.names = wildcard ? null : new Set();
  }

  get hasRefusals(): boolean {
    return this.rejections.size > 0;
  }

  receive(delivery: Delivery): Promise<string> {
    return this.take(delivery, this.names);
  }

  *heldVersions(names = this.names): Generator<HeldVersion> {
    for (const [name, { origin }] of this.held)
      if (names === null || names.has(name)) yield { name, version: origin?.version };
  }

  /** Returns whether that is a change. */
  follow(wanted: ReadonlyMap<string, Source>): boolean {
    if (isDeepStrictEqual(wanted, this.wanted)) return false;
    this.wanted = wanted;
    const aggregated = [...wanted].filter(([, { server }]) => server === undefined);
    const names = new Set(aggregated.map(([name]) => name));
    if (!isDeepStrictEqual(names, this.names)) this.names = names;
    return true;
  }
}
