// Keeps an engine in step with Envoy's resources: those of a bootstrap file, and those of a control plane.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Timer } from '../base/clock.js';
import { messageOf } from '../base/diagnostics.js';
import { describePath, type Bootstrap } from '../config/envoy/bootstrap.js';
import { decodeAny } from '../config/envoy/schema.js';
import type { EnvoyKind } from '../config/envoy/site.js';
import { World } from '../config/envoy/world.js';
import { nodeWithLabels, type XdsResource } from '../model/ads.js';
import { checkRoom, forgetOldRefusals, MAX_RESOURCES } from '../model/capacity.js';
import type { HeldVersion } from '../model/ads-versions.js';
import { describeRejection, FieldError, within } from '../model/resource.js';
import type { Engine } from '../runtime/engine.js';
import { AdsClient, type Delivery, type Subscriber } from './ads-client.js';
import { SILENCE_LIMIT, type ControlOptions, type ControlView } from './control-view.js';
import { ENVOY_SNAPSHOT, type EnvoySnapshot } from './envoy-snapshot.js';
import { SnapshotKeeper } from './snapshot-keeper.js';

/** In the order in which they are asked for and restored. */
const MESSAGES: Record<EnvoyKind, string> = {
  cluster: 'config.cluster.v3.Cluster',
  endpoints: 'config.endpoint.v3.ClusterLoadAssignment',
  listener: 'config.listener.v3.Listener',
  routes: 'config.route.v3.RouteConfiguration',
  secret: 'extensions.transport_sockets.tls.v3.Secret',
};
const REVIEW_EVERY = 500;
const SLICE = 4;
const MAX_REPORTED = 100;
const MAX_NOTES = 1000;

class Feed implements Subscriber {
  readonly typeUrl: string;
  version = '';
  answered = false;
  /** Null for a wildcard. */
  names: ReadonlySet<string> | null;
  readonly held = new Map<string, { version: string; bytes: Uint8Array }>();
  readonly rejections = new Map<string, string>();

  constructor(
    readonly kind: EnvoyKind,
    wildcard: boolean,
    readonly receive: (delivery: Delivery) => Promise<string>,
  ) {
    this.typeUrl = `type.googleapis.com/envoy.${MESSAGES[kind]}`;
    this.names = wildcard ? null : new Set();
  }

  *heldVersions(): Generator<HeldVersion> {
    for (const [name, { version }] of this.held) yield { name, version };
  }
}

export class EnvoySource implements ControlView {
  /** Null if there is no control plane. */
  readonly client: AdsClient | null;
  private readonly world: World;
  private readonly feeds: Feed[];
  private readonly keeper: SnapshotKeeper<EnvoySnapshot> | null;
  private readonly notes = new Set<string>();
  private state: ControlView['servingFrom'] = 'nothing';
  private silence: Timer | null = null;
  private review: Timer | null = null;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly engine: Engine,
    private readonly bootstrap: Bootstrap | undefined,
    private readonly options: ControlOptions | undefined,
  ) {
    const { clock, diagnostics } = engine;
    const wildcards: readonly string[] =
      options === undefined ? [] : bootstrap?.control ? bootstrap.dynamic : ['cluster', 'listener'];
    this.world = new World(
      () => clock.now,
      (text) => this.note(text),
      wildcards.includes('cluster'),
    );
    this.feeds = (Object.keys(MESSAGES) as EnvoyKind[]).map((kind) => {
      const feed: Feed = new Feed(kind, wildcards.includes(kind), (delivery) =>
        this.inTurn(() => this.receive(feed, delivery)),
      );
      return feed;
    });
    const own = nodeWithLabels(options?.nodeId ?? '', options?.labels ?? {});
    const fields = { ...bootstrap?.node.metadata?.fields, ...own.metadata?.fields };
    const node = { ...bootstrap?.node, id: own.id, metadata: { fields }, userAgentName: 'pillion' };
    this.client =
      options === undefined
        ? null
        : new AdsClient(options, node, this.feeds, () => this.timeSilence(), clock, diagnostics);
    this.keeper =
      options?.stateDir === undefined
        ? null
        : new SnapshotKeeper(
            options.stateDir,
            ENVOY_SNAPSHOT,
            () => this.inTurn(async () => this.capture()),
            clock,
            diagnostics,
          );
  }

  get servingFrom(): ControlView['servingFrom'] {
    return this.state;
  }

  get snapshotAgeSeconds(): number | null {
    return this.keeper?.ageSeconds ?? null;
  }

  get versions(): Record<string, string> {
    return Object.fromEntries(this.feeds.map(({ kind, version }) => [kind, version]));
  }

  get rejections(): string[] {
    return this.feeds.flatMap(({ rejections }) => [...rejections.values()]);
  }

  /** Throws what is wrong with the bootstrap file. */
  async start(): Promise<void> {
    for (const text of this.bootstrap?.notes ?? []) this.note(text);
    this.world.start(this.bootstrap?.resources ?? []);
    const problems = await this.apply();
    if (problems.length > 0) throw new Error(problems.join('\n'));
    if (this.client === null && this.world.waiting)
      throw new Error('the bootstrap file names dynamic resources, and no ads_config');
    const snapshot = await this.keeper?.load(this.options?.nodeId ?? '');
    if (snapshot) await this.restore(snapshot);
    void this.client?.connect();
  }

  async close(): Promise<void> {
    this.client?.close();
    this.silence?.cancel();
    this.review?.cancel();
    await this.keeper?.flush();
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => undefined);
    return result;
  }

  private note(text: string): void {
    if (this.notes.has(text) || this.notes.size >= MAX_NOTES) return;
    this.notes.add(text);
    this.engine.diagnostics.info('envoy', `accepted, and without effect here: ${text}`);
  }

  /** Returns its name, and what is wrong with it. */
  private take(
    feed: Feed,
    { name: given, version, resource }: XdsResource,
    seen: Set<string>,
  ): [name: string, problem?: string] {
    let name = given;
    try {
      if (!resource) return [name];
      if (resource.type_url !== feed.typeUrl)
        throw new FieldError([], `its type is ${resource.type_url}`);
      const message = decodeAny(feed.typeUrl, resource.value);
      name = String(message.name ?? message.cluster_name ?? '');
      if (seen.has(name)) throw new FieldError([], 'the name is given twice in one response');
      if (feed.names !== null && !feed.names.has(name)) return [name];
      if (!feed.held.has(name)) within([], () => checkRoom(feed.held.size, MAX_RESOURCES));
      this.world.set(feed.kind, name, message);
      feed.held.set(name, { version, bytes: Buffer.from(resource.value) });
      return [name];
    } catch (error) {
      return [
        name,
        error instanceof FieldError
          ? `${feed.kind}[${name}]${describePath(error.field)}: ${error.message}`
          : messageOf(error),
      ];
    }
  }

  private async receive(feed: Feed, { version, resources, removed }: Delivery): Promise<string> {
    const { clock, diagnostics } = this.engine;
    const seen = new Set<string>();
    const problems = new Map<string, string>();
    let sliceEnd = clock.tick() + SLICE;
    for (const resource of resources) {
      const [name, problem] = this.take(feed, resource, seen);
      seen.add(name);
      if (problem === undefined) feed.rejections.delete(name);
      else problems.set(name, problem);
      if (clock.tick() > sliceEnd) sliceEnd = (await nextTurn(), clock.tick() + SLICE);
    }
    // Only a listener or a cluster is deleted by its absence, and not while one is too damaged to show its name.
    const absent =
      feed.names === null && !seen.has('')
        ? [...feed.held.keys(), ...feed.rejections.keys()].filter((name) => !seen.has(name))
        : [];
    for (const name of removed ?? absent) this.drop(feed, name);
    feed.answered = true;
    const refused = await this.apply();
    feed.rejections.delete('');
    if (refused.length > 0) problems.set('', refused.slice(0, MAX_REPORTED).join('\n'));
    for (const [name, problem] of problems) {
      if (feed.rejections.get(name) !== problem) diagnostics.warn('xds', `rejected ${problem}`);
      feed.rejections.set(name, problem);
    }
    forgetOldRefusals(feed.rejections);
    if (problems.size === 0) feed.version = version;
    return [...problems.values()].slice(0, MAX_REPORTED).join('\n');
  }

  private drop(feed: Feed, name: string): void {
    feed.rejections.delete(name);
    if (feed.held.delete(name)) this.world.set(feed.kind, name, null);
  }

  /** Brings the engine and the subscriptions in line with the world. Returns what the engine has refused. */
  private async apply(): Promise<string[]> {
    const { engine, world } = this;
    const expects = world.review();
    let changedNames = false;
    for (const feed of this.feeds.filter(
      ({ names, kind }) => names !== null && kind !== 'cluster' && kind !== 'listener',
    )) {
      const names = new Set(world.wanted(feed.kind));
      if (isDeepStrictEqual(names, feed.names)) continue;
      [feed.names, changedNames] = [names, true];
      for (const name of feed.held.keys()) if (!names.has(name)) this.drop(feed, name);
    }
    const { deferred, ...update } = world.takeChanges((cluster) => engine.listeners.names(cluster));
    const rejections =
      update.put.length + update.remove.length > 0
        ? await engine.apply({ source: 'control', ...update })
        : [];
    this.review?.cancel();
    if (expects || deferred)
      this.review = engine.clock.after(REVIEW_EVERY, () => this.applyLater());
    if (!world.waiting && this.feeds.every(({ names, answered }) => names !== null || answered))
      this.state = 'control';
    if (changedNames) this.timeSilence();
    if (this.state !== 'nothing') this.keeper?.markChanged();
    return rejections.map(describeRejection);
  }

  private applyLater(first = (): void => {}): void {
    const report = (problems: string[]): void =>
      problems.forEach((problem) => this.engine.diagnostics.warn('xds', `rejected ${problem}`));
    this.inTurn(() => (first(), this.apply())).then(report, (error) => report([messageOf(error)]));
  }

  private timeSilence(): void {
    this.silence?.cancel();
    if (!this.client?.connected) return;
    this.silence = this.engine.clock.after(SILENCE_LIMIT, () =>
      this.applyLater(() => {
        for (const feed of this.feeds) feed.answered = true;
        this.world.giveUp();
      }),
    );
  }

  private capture(): EnvoySnapshot {
    const entries = this.feeds.flatMap(({ kind, held }) =>
      [...held].map(([name, entry]) => ({ kind, name, ...entry })),
    );
    return { nodeId: this.options?.nodeId ?? '', savedAt: Date.now(), entries };
  }

  private async restore({ entries }: EnvoySnapshot): Promise<void> {
    for (const feed of this.feeds) {
      const own = entries.filter(({ kind }) => kind === feed.kind);
      const resources = own.map(({ name, version, bytes }) => ({
        name,
        version,
        resource: { type_url: feed.typeUrl, value: bytes },
      }));
      await this.receive(feed, { version: '', resources, removed: [] });
      feed.answered = false;
    }
    this.state = 'snapshot';
    this.engine.diagnostics.info(
      'snapshot',
      `serving ${entries.length} resources saved ${Math.round(this.snapshotAgeSeconds ?? 0)} s ago`,
    );
  }
}
