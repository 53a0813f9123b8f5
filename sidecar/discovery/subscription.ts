// One kind of Pillion's resources from the control plane: decoding, applying, versions and TTLs.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../base/clock.js';
import type { XdsResource } from '../model/ads.js';
import {
  describeRejection,
  KINDS,
  rejectionOf,
  typeUrl,
  type Kind,
  type Rejection,
  type Resource,
} from '../model/resource.js';
import { decodeMessage, peekName } from '../model/wire.js';
import type { Engine } from '../runtime/engine.js';
import type { Delivery, Subscriber } from './ads-client.js';

const DECODES_PER_TURN = 1000;
const MAX_REPORTED = 100;
const MAX_LINE = 1000;

function ttlOf({ ttl }: XdsResource): number | undefined {
  return ttl ? Number(ttl.seconds.toString()) * 1000 + ttl.nanos / 1e6 : undefined;
}

export class Subscription implements Subscriber {
  readonly typeUrl: string;
  version = '';
  /** The control plane has said what there is. */
  answered = false;
  /** The latest refusal of each name, until the name is accepted or removed. */
  readonly rejections = new Map<string, Rejection>();
  private readonly leases = new Map<string, { ttl: number; timer: Timer }>();

  constructor(
    readonly kind: Kind,
    private readonly engine: Engine,
    private readonly onChange: () => void,
  ) {
    this.typeUrl = typeUrl(kind);
  }

  heldVersions(): Record<string, string> {
    return Object.fromEntries(this.held().map(({ name, version = '' }) => [name, version]));
  }

  ttl(name: string): number | undefined {
    return this.leases.get(name)?.ttl;
  }

  /** The resource goes `ttl` ms from now, unless this is called again. Undefined keeps it. */
  lease(name: string, ttl: number | undefined): void {
    this.leases.get(name)?.timer.cancel();
    this.leases.delete(name);
    if (ttl === undefined) return;
    this.leases.set(name, {
      ttl,
      timer: this.engine.clock.after(ttl, () => void this.expire(name)),
    });
  }

  async receive(delivery: Delivery): Promise<string> {
    const { kind } = this;
    const { entries, put, rejections } = await this.decode(delivery);
    const onlyHeartbeats =
      entries.size > 0 && delivery.resources.every(({ resource }) => !resource);
    // A resource too damaged to show its name may be any of those that seem absent.
    const absenceSpeaks = delivery.removed === null && !onlyHeartbeats && !entries.has('');
    const known = absenceSpeaks
      ? [...this.held().map(({ name }) => name), ...this.rejections.keys()]
      : [];
    const removed = delivery.removed ?? known.filter((name) => !entries.has(name));

    const remove = removed.map((name) => ({ kind, name }));
    for (const rejection of await this.engine.apply({ source: 'control', put, remove })) {
      rejections.set(rejection.name, rejection);
    }
    for (const name of removed) this.forget(name);
    for (const [name, entry] of entries) {
      if (rejections.has(name)) continue;
      if (entry.resource) this.rejections.delete(name);
      if (entry.resource || this.leases.has(name)) this.lease(name, ttlOf(entry));
    }
    if (rejections.size === 0) this.version = delivery.version;
    this.answered = true;
    if (!onlyHeartbeats || removed.length > 0) this.onChange();
    return this.report([...rejections.values()]);
  }

  close(): void {
    for (const { timer } of this.leases.values()) timer.cancel();
  }

  private held(): Resource[] {
    return [...this.engine.store.from('control')].filter(({ kind }) => kind === this.kind);
  }

  private async decode({ resources }: Delivery): Promise<{
    entries: Map<string, XdsResource>;
    put: Resource[];
    rejections: Map<string, Rejection>;
  }> {
    const { kind } = this;
    const entries = new Map<string, XdsResource>();
    const decoded: Resource[] = [];
    const rejections = new Map<string, Rejection>();
    for (const [index, entry] of resources.entries()) {
      const any = entry.resource;
      const name = entry.name || (any && peekName(any.value)) || '';
      const resource = { kind, name, version: entry.version, spec: {} } as Resource;
      try {
        if (entries.has(name)) throw new Error('the name is given twice in one response');
        entries.set(name, entry);
        if (!any) continue;
        if (any.type_url !== this.typeUrl) throw new Error(`its type is ${any.type_url}`);
        resource.spec = decodeMessage(KINDS[kind].message, any.value);
        decoded.push(resource);
      } catch (error) {
        rejections.set(name, rejectionOf(resource, error));
      }
      if (index % DECODES_PER_TURN === DECODES_PER_TURN - 1) await nextTurn();
    }
    return { entries, put: decoded.filter(({ name }) => !rejections.has(name)), rejections };
  }

  /** The text of the NACK: one line for each resource. */
  private report(rejections: readonly Rejection[]): string {
    const lines = rejections.slice(0, MAX_REPORTED).map((rejection) => {
      const line = describeRejection(rejection).slice(0, MAX_LINE);
      const standing = this.rejections.get(rejection.name);
      // Some control planes send a refused resource again and again.
      if (standing?.reason !== rejection.reason)
        this.engine.diagnostics.warn('xds', `rejected ${line}`);
      this.rejections.set(rejection.name, rejection);
      return line;
    });
    if (rejections.length > MAX_REPORTED)
      lines.push(`and ${rejections.length - MAX_REPORTED} more`);
    return lines.join('\n');
  }

  private forget(name: string): void {
    this.rejections.delete(name);
    this.lease(name, undefined);
  }

  private async expire(name: string): Promise<void> {
    this.engine.diagnostics.warn('xds', `the TTL of ${this.kind} ${name} has run out`);
    this.forget(name);
    // We no longer hold that version, so a new stream must not claim it.
    this.version = '';
    await this.engine.apply({ source: 'control', remove: [{ kind: this.kind, name }] });
    this.onChange();
  }
}
