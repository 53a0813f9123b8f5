// One kind of Pillion's resources from the control plane: decoding, applying, versions and TTLs.
import type { Timer } from '../base/clock.js';
import { Slices, type Steps } from '../base/slices.js';
import type { XdsResource } from '../model/ads.js';
import type { HeldVersion } from '../model/ads-versions.js';
import { forgetOldRefusals } from '../model/capacity.js';
import {
  describeRejection,
  KINDS,
  rejectionOf,
  typeUrl,
  type Kind,
  type Rejection,
  type Resource,
  type ResourceKey,
} from '../model/resource.js';
import { decodeInSteps, peekName } from '../model/wire.js';
import type { Engine } from '../runtime/engine.js';
import { DECODING, weigh } from './admission.js';
import type { Delivery, Subscriber } from './ads-client.js';

const MAX_REPORTED = 100;
const MAX_LINE = 1000;
/** Once deleted, any other kind stays in use for as long as something names it. */
const GONE_WHEN_DELETED: readonly Kind[] = ['cluster', 'server', 'listener'];

/** A response, decoded. */
interface Batch {
  /** Every name in it, with its TTL. */
  readonly ttls: Map<string, number | undefined>;
  readonly heartbeats: Set<string>;
  readonly put: Resource[];
  readonly rejections: Map<string, Rejection>;
}

function ttlOf({ ttl }: XdsResource): number | undefined {
  return ttl ? Number(ttl.seconds.toString()) * 1000 + ttl.nanos / 1e6 : undefined;
}

function lineOf(rejection: Rejection): string {
  return describeRejection(rejection).slice(0, MAX_LINE);
}

/** The text of the NACK: one line for each resource. */
function nackOf(rejections: readonly Rejection[]): string {
  const lines = rejections.slice(0, MAX_REPORTED).map(lineOf);
  if (rejections.length > MAX_REPORTED) lines.push(`and ${rejections.length - MAX_REPORTED} more`);
  return lines.join('\n');
}

export class Subscription implements Subscriber {
  readonly typeUrl: string;
  private acceptedVersion = '';
  /** The control plane has said what there is. */
  answered = false;
  /** The latest refusal of each name, until the name is accepted or removed. */
  readonly rejections = new Map<string, Rejection>();
  /** Deleted, and still named by something in force, which could not start without them. */
  private readonly withdrawn = new Map<string, Resource>();
  private readonly leases = new Map<string, { ttl: number; timer: Timer }>();

  constructor(
    readonly kind: Kind,
    private readonly engine: Engine,
    private readonly onChange: () => void,
  ) {
    this.typeUrl = typeUrl(kind);
  }

  get version(): string {
    return this.lateRefusals().length === 0 ? this.acceptedVersion : '';
  }

  set version(version: string) {
    this.acceptedVersion = version;
  }

  get hasRefusals(): boolean {
    return this.refusals().length > 0;
  }

  /** Of every resource whose newest version is refused. */
  refusals(): Rejection[] {
    return [...this.rejections.values(), ...this.lateRefusals()];
  }

  heldVersions(): HeldVersion[] {
    const refused = new Set(this.lateRefusals().map(({ name }) => name));
    if (refused.size === 0) return this.held();
    // The name is still given, or its deletion would never be sent.
    return this.held().map((one) => (refused.has(one.name) ? { name: one.name } : one));
  }

  /** What has been deleted, and is still in use. */
  stillNamed(): Resource[] {
    this.forgetUnnamed();
    return [...this.withdrawn.values()];
  }

  /** Of those that have one. */
  ttls(): Map<string, number> {
    const ttls = new Map<string, number>();
    for (const [name, { ttl }] of this.leases) ttls.set(name, ttl);
    return ttls;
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
    const slices = new Slices(this.engine.clock);
    const { room } = this.engine.store;
    const misfit = room && (await slices.run(weigh(delivery, room, DECODING)));
    if (misfit) return this.refuseWhole({ kind: this.kind, field: [], ...misfit });
    const batch = await slices.run(this.decode(delivery));
    const { ttls, put, rejections } = batch;
    const onlyHeartbeats = ttls.size > 0 && batch.heartbeats.size === ttls.size;
    // A resource too damaged to show its name may be any of those that seem absent.
    const absenceSpeaks = delivery.removed === null && !onlyHeartbeats && !ttls.has('');
    const remove = await slices.run(
      absenceSpeaks ? this.absentFrom(batch) : this.keysOf(delivery.removed ?? []),
    );
    for (const rejection of await this.apply(put, remove)) {
      if (rejection.whole) return this.refuseWhole(rejection);
      rejections.set(rejection.name, rejection);
    }
    await new Slices(this.engine.clock).run(this.record(batch, remove));
    const late = this.lateRefusals().filter(
      ({ name }) => ttls.has(name) && !batch.heartbeats.has(name) && !rejections.has(name),
    );
    // Heartbeats come under the newest version, which may be one that was refused.
    const whole = onlyHeartbeats ? !this.hasRefusals : rejections.size + late.length === 0;
    if (whole) this.version = delivery.version;
    this.answered = true;
    if (!onlyHeartbeats || remove.length > 0) this.onChange();
    this.remember(rejections.values());
    return nackOf([...rejections.values(), ...late]);
  }

  close(): void {
    for (const { timer } of this.leases.values()) timer.cancel();
  }

  private refuseWhole(rejection: Rejection): string {
    this.remember([rejection]);
    return nackOf([rejection]);
  }

  private held(): Resource[] {
    return this.engine.store.list('control', this.kind);
  }

  private lateRefusals(): Rejection[] {
    const { listeners, store } = this.engine;
    if (this.kind !== 'listener' || listeners.warming.size === 0) return [];
    const pushed = new Set<Resource | undefined>(this.held());
    return listeners.lateRefusals().filter(({ name }) => pushed.has(store.get('listener', name)));
  }

  private async apply(put: Resource[], remove: ResourceKey[]): Promise<Rejection[]> {
    const lingers = remove.length > 0 && !GONE_WHEN_DELETED.includes(this.kind);
    const going = new Set(lingers ? remove.map(({ name }) => name) : []);
    const leaving = lingers ? this.held().filter(({ name }) => going.has(name)) : [];
    const rejections = await this.engine.apply({ source: 'control', put, remove });
    for (const resource of leaving) this.withdrawn.set(resource.name, resource);
    this.forgetUnnamed();
    return rejections;
  }

  private forgetUnnamed(): void {
    const { engine, kind, withdrawn } = this;
    if (withdrawn.size === 0) return;
    const needs = [...engine.users()].flatMap((user) => user.needs);
    const named = new Set(needs.filter((need) => need.kind === kind).map(({ name }) => name));
    for (const name of withdrawn.keys())
      if (!named.has(name) || engine.store.get(kind, name)) withdrawn.delete(name);
  }

  private *decode({ resources }: Delivery): Steps<Batch> {
    const { kind } = this;
    const batch: Batch = { ttls: new Map(), heartbeats: new Set(), put: [], rejections: new Map() };
    const { ttls, put, rejections } = batch;
    for (const entry of resources) {
      yield;
      const { resource: any, version } = entry;
      const name = entry.name || (any && peekName(any.value)) || '';
      try {
        if (ttls.has(name)) throw new Error('the name is given twice in one response');
        ttls.set(name, ttlOf(entry));
        if (!any) {
          batch.heartbeats.add(name);
          continue;
        }
        if (any.type_url !== this.typeUrl) throw new Error(`its type is ${any.type_url}`);
        const spec = yield* decodeInSteps(KINDS[kind].message, any.value);
        // Equal strings are still two, and one of them is enough to keep.
        if (spec.name === name) spec.name = name;
        put.push({ kind, name, version, spec } as Resource);
      } catch (error) {
        rejections.set(name, rejectionOf({ kind, name, spec: {} } as Resource, error));
      }
    }
    return rejections.size === 0
      ? batch
      : { ...batch, put: put.filter(({ name }) => !rejections.has(name)) };
  }

  private *keysOf(names: Iterable<string>): Steps<ResourceKey[]> {
    const keys: ResourceKey[] = [];
    for (const name of names) {
      keys.push({ kind: this.kind, name });
      yield;
    }
    return keys;
  }

  private *absentFrom({ ttls }: Batch): Steps<ResourceKey[]> {
    const keys: ResourceKey[] = [];
    for (const known of [this.held(), [...this.rejections.values()]]) {
      for (const { kind, name } of known) {
        if (!ttls.has(name)) keys.push({ kind, name });
        yield;
      }
    }
    return keys;
  }

  /** Brings the leases and the standing refusals in line with a response that has been applied. */
  private *record({ ttls, heartbeats, rejections }: Batch, removed: ResourceKey[]): Steps {
    for (const { name } of removed) {
      this.forget(name);
      yield;
    }
    for (const [name, ttl] of ttls) {
      if (rejections.has(name)) continue;
      if (!heartbeats.has(name)) this.rejections.delete(name);
      if (!heartbeats.has(name) || this.leases.has(name)) this.lease(name, ttl);
      yield;
    }
  }

  private remember(rejections: Iterable<Rejection>): void {
    let logged = 0;
    for (const rejection of rejections) {
      // Some control planes send a refused resource again and again.
      const isNew = this.rejections.get(rejection.name)?.reason !== rejection.reason;
      if (isNew && logged++ < MAX_REPORTED)
        this.engine.diagnostics.warn('xds', `rejected ${lineOf(rejection)}`);
      this.rejections.set(rejection.name, rejection);
    }
    forgetOldRefusals(this.rejections);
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
    await this.apply([], [{ kind: this.kind, name }]);
    this.onChange();
  }
}
