// Keeps an engine in step with Envoy's resources: those of a bootstrap file, and those of a control plane.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { Slices } from '../../base/slices.js';
import { weigh } from '../../discovery/admission.js';
import { AdsClient, type Delivery } from '../../discovery/ads-client.js';
import {
  SILENCE_LIMIT,
  type ControlOptions,
  type ControlView,
} from '../../discovery/control-view.js';
import { nodeWithLabels, type XdsResource } from '../../model/ads.js';
import { checkRoom, forgetOldRefusals, MAX_RESOURCES } from '../../model/capacity.js';
import { FieldError, within } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import { SnapshotKeeper } from '../../state/snapshot-keeper.js';
import { describePath, type Bootstrap } from '../config/bootstrap.js';
import { decodeAny } from '../config/schema.js';
import type { EnvoyKind } from '../config/site.js';
import { EnvoyError, Translator, type Origin } from '../config/translator.js';
import { validate } from '../validation/validate.js';
import { checkOutput, EnvoyApplier, type Outcome, type Replaced } from './applier.js';
import { Feed, type Names } from './feed.js';
import { SecretStreams } from './secret-streams.js';
import { ENVOY_SNAPSHOT, type EnvoySnapshot } from './snapshot.js';
import type { Subscription } from './subscription.js';
import { MESSAGES, RATES } from './types.js';

const REVIEW_EVERY = 500;
const SLICE = 4;
const MAX_REPORTED = 100;
const MAX_NOTES = 1000;
/** A bootstrap's fields that name a receiver, to which nothing is sent. */
const TELEMETRY_FIELDS = ['stats_sinks', 'tracing', 'load_stats_config'];

export class EnvoySource implements ControlView {
  /** Null if there is no control plane. */
  readonly client: AdsClient | null;
  private readonly translator: Translator;
  private readonly applier: EnvoyApplier;
  private readonly feeds: Feed[];
  private readonly secretStreams: SecretStreams;
  private readonly keeper: SnapshotKeeper<EnvoySnapshot> | null;
  private readonly notes = new Set<string>();
  private state: ControlView['servingFrom'] = 'nothing';
  /** What a snapshot has was accepted once, perhaps by a release that demanded less. */
  private restoring = false;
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
    this.translator = new Translator(
      () => clock.now,
      (text, level?: 'info' | 'warn') => this.note(text, level),
      wildcards.includes('cluster'),
      bootstrap?.message,
    );
    this.applier = new EnvoyApplier(engine, this.translator);
    this.feeds = (Object.keys(MESSAGES) as EnvoyKind[]).map((kind) => {
      const feed: Feed = new Feed(
        kind,
        wildcards.includes(kind),
        this.translator.pushed(kind),
        (delivery, names) => this.inTurn(() => this.receiveIfItFits(feed, delivery, names)),
      );
      return feed;
    });
    const own = nodeWithLabels(options?.nodeId ?? bootstrap?.node.id ?? '', options?.labels ?? {});
    const fields = { ...bootstrap?.node.metadata?.fields, ...own.metadata?.fields };
    const node = { ...bootstrap?.node, id: own.id, metadata: { fields }, userAgentName: 'pillion' };
    this.secretStreams = new SecretStreams(this.feedOf('secret'), node, clock, diagnostics);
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

  get subscriptions(): readonly Subscription[] {
    return this.feeds;
  }

  get waitingFor(): string | null {
    return this.translator.firstWait;
  }

  get rejections(): string[] {
    return this.feeds.flatMap(({ rejections }) => [...rejections.values()]);
  }

  /** Throws what is wrong with the bootstrap file. */
  async start(): Promise<void> {
    for (const text of this.bootstrap?.notes ?? [])
      this.note(text, TELEMETRY_FIELDS.includes(text) ? 'warn' : 'info');
    this.translator.start(this.bootstrap?.resources ?? []);
    const { problems } = await this.apply();
    if (problems.length > 0) throw new Error(problems.join('\n'));
    if (this.client === null && this.feeds.some(({ names }) => names?.size))
      throw new Error('the bootstrap file names dynamic resources, and no ads_config');
    const snapshot = await this.keeper?.load(this.options?.nodeId ?? '');
    if (snapshot) await this.restore(snapshot);
    void this.client?.connect();
  }

  async close(): Promise<void> {
    this.client?.close();
    this.secretStreams.close();
    this.silence?.cancel();
    this.review?.cancel();
    await this.keeper?.flush();
  }

  private feedOf(kind: EnvoyKind): Feed {
    return this.feeds.find((feed) => feed.kind === kind) as Feed;
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => undefined);
    return result;
  }

  private note(text: string, level: 'info' | 'warn' = 'info'): void {
    if (this.notes.has(text) || this.notes.size >= MAX_NOTES) return;
    this.notes.add(text);
    this.engine.diagnostics[level]('envoy', `accepted, and without effect here: ${text}`);
  }

  /** Returns its name, and what is wrong with it. */
  private take(
    feed: Feed,
    { name: given, version, resource }: XdsResource,
    asked: Names,
    seen: Set<string>,
    replaced: Replaced,
  ): [name: string, problem?: string] {
    let name = given;
    try {
      if (!resource) return [name];
      if (resource.type_url !== feed.typeUrl)
        throw new FieldError([], `its type is ${resource.type_url}`);
      const message = decodeAny(feed.typeUrl, resource.value);
      name = String(message.name ?? message.cluster_name ?? '');
      if (seen.has(name)) throw new FieldError([], 'the name is given twice in one response');
      if (asked !== null && !asked.has(name)) return [name];
      if (!this.restoring) validate(message);
      if (!feed.held.has(name)) within([], () => checkRoom(feed.held.size, MAX_RESOURCES));
      const earlier = feed.held.get(name);
      const origin = { version, bytes: Buffer.from(resource.value) };
      const next = { kind: feed.kind, name, message, origin };
      this.translator.put(next, (...output) => checkOutput(this.engine, ...output));
      if (feed.held.get(name) === next) replaced.set(next, earlier);
      return [name];
    } catch (error) {
      const field = error instanceof FieldError ? describePath(error.field) : '';
      const placed = error instanceof EnvoyError;
      return [name, `${placed ? '' : `${feed.kind}[${name}]${field}: `}${messageOf(error)}`];
    }
  }

  private async receiveIfItFits(feed: Feed, delivery: Delivery, asked: Names): Promise<string> {
    const { store, clock } = this.engine;
    if (store.room === null) return this.receive(feed, delivery, asked);
    const heldAs = (name: string): Uint8Array | undefined => feed.held.get(name)?.origin?.bytes;
    const weighing = weigh(delivery, store.room, RATES[feed.kind], heldAs);
    const misfit = await new Slices(clock).run(weighing);
    if (misfit === null) return this.receive(feed, delivery, asked);
    const problem = `${feed.kind}[${misfit.name}]: ${misfit.reason}`;
    this.refuse(feed, misfit.name, problem);
    feed.updates.rejected++;
    return problem;
  }

  private async receive(
    feed: Feed,
    { version, resources, removed }: Delivery,
    asked: Names,
  ): Promise<string> {
    const { clock } = this.engine;
    const seen = new Set<string>();
    const taken = new Set<string>();
    const problems = new Map<string, string>();
    const replaced: Replaced = new Map();
    // A response that cannot be read to its end must throw before any of it is taken.
    const entries = [...resources];
    const named = removed && [...removed].filter((name) => asked === null || asked.has(name));
    const onlyHeartbeats = entries.length > 0 && entries.every(({ resource }) => !resource);
    let sliceEnd = clock.tick() + SLICE;
    for (const entry of entries) {
      const [name, problem] = this.take(feed, entry, asked, seen, replaced);
      seen.add(name);
      if (problem !== undefined) problems.set(name, problem);
      else if (entry.resource) taken.add(name);
      if (clock.tick() > sliceEnd) {
        await nextTurn();
        sliceEnd = clock.tick() + SLICE;
      }
    }
    // Of a name that is given twice, the first has been taken.
    for (const [held, earlier] of replaced)
      if (problems.has(held.name)) this.translator.revert(held, earlier);
    // Only a listener or a cluster is deleted by its absence, and not while one is too damaged to show its name.
    const absent =
      feed.names === null && !seen.has('') && !onlyHeartbeats
        ? [...feed.held.keys(), ...feed.rejections.keys()].filter((name) => !seen.has(name))
        : [];
    for (const name of named ?? absent) this.drop(feed, name);
    feed.answered = true;
    const outcome = await this.apply(replaced);
    for (const [held, problem] of outcome.refused)
      if (held.kind === feed.kind && seen.has(held.name)) problems.set(held.name, problem);
    if (outcome.problems.length > 0)
      problems.set('', outcome.problems.slice(0, MAX_REPORTED).join('\n'));
    for (const name of [...taken, '']) if (!problems.has(name)) feed.rejections.delete(name);
    for (const [name, problem] of problems) this.refuse(feed, name, problem);
    feed.updates[problems.size === 0 ? 'accepted' : 'rejected']++;
    if (problems.size === 0 && !onlyHeartbeats) feed.version = version;
    if (!onlyHeartbeats) this.save();
    return [...problems.values()].slice(0, MAX_REPORTED).join('\n');
  }

  private refuse({ rejections }: Feed, name: string, problem: string): void {
    if (rejections.get(name) !== problem)
      this.engine.diagnostics.warn('xds', `rejected ${problem}`);
    rejections.set(name, problem);
    forgetOldRefusals(rejections);
  }

  private drop(feed: Feed, name: string): void {
    feed.rejections.delete(name);
    this.translator.remove(feed.kind, name);
  }

  /** Brings the engine and the subscriptions in line with the translator. */
  private async apply(replaced: Replaced = new Map()): Promise<Outcome> {
    const { engine, translator } = this;
    const before = this.state;
    const expects = translator.review();
    const outcome = await this.applier.apply(replaced);
    for (const [held, problem] of outcome.refused) {
      const feed = this.feedOf(held.kind);
      this.refuse(feed, held.name, problem);
      // It came in an earlier response, whose version was acknowledged.
      if (!replaced.has(held)) feed.version = '';
    }
    // Only now, as what has been taken back needs what it named.
    const changedNames = this.followNames();
    this.review?.cancel();
    const warms = engine.listeners.warming.size > 0;
    if (expects || outcome.deferred || warms || translator.hasChanges)
      this.review = engine.clock.after(REVIEW_EVERY, () => this.applyLater());
    if (
      !translator.waiting &&
      this.feeds.every(({ names, answered }) => names !== null || answered)
    )
      this.state = 'control';
    if (changedNames) {
      this.client?.renewNames();
      this.timeSilence();
    }
    if (outcome.changed || this.state !== before) this.save();
    return outcome;
  }

  /** Subscribes to what the listeners and clusters name, and lets go of the rest. Returns whether that is a change. */
  private followNames(): boolean {
    let changed = false;
    for (const feed of this.feeds) {
      if (feed.names === null || feed.kind === 'cluster' || feed.kind === 'listener') continue;
      const wanted = this.translator.wanted(feed.kind);
      if (!feed.follow(wanted)) continue;
      if (feed.kind === 'secret') this.secretStreams.follow(wanted);
      changed = true;
      for (const name of [...feed.held.keys(), ...feed.rejections.keys()])
        if (!wanted.has(name)) this.drop(feed, name);
    }
    return changed;
  }

  /** Half of a first configuration is not one to boot from. */
  private save(): void {
    if (this.state !== 'nothing') this.keeper?.markChanged();
  }

  private applyLater(first = (): void => {}): void {
    const report = (problem: string): void =>
      this.engine.diagnostics.warn('xds', `rejected ${problem}`);
    const work = (): Promise<Outcome> => {
      first();
      return this.apply();
    };
    this.inTurn(work).then(
      ({ problems }) => problems.forEach(report),
      (error) => report(messageOf(error)),
    );
  }

  private timeSilence(): void {
    this.silence?.cancel();
    if (this.client?.connected === false) return;
    this.silence = this.engine.clock.after(SILENCE_LIMIT, () =>
      this.applyLater(() => {
        for (const feed of this.feeds) feed.answered = true;
        this.translator.giveUp((kind, name) => this.feedOf(kind).rejections.has(name));
      }),
    );
  }

  private capture(): EnvoySnapshot {
    const good = this.translator.lastGood();
    const entries = this.feeds.flatMap(({ kind }) =>
      good
        .filter((held) => held.kind === kind)
        .map(({ name, origin }) => ({ kind, name, ...(origin as Origin) })),
    );
    return { nodeId: this.options?.nodeId ?? '', savedAt: Date.now(), entries };
  }

  private async restore({ entries }: EnvoySnapshot): Promise<void> {
    this.restoring = true;
    for (const feed of this.feeds) {
      const own = entries.filter(({ kind }) => kind === feed.kind);
      const resources = own.map(({ name, version, bytes }) => ({
        name,
        version,
        resource: { type_url: feed.typeUrl, value: bytes },
      }));
      const asked = feed.names && new Set(feed.wanted.keys());
      await this.receive(feed, { version: '', resources, removed: [] }, asked);
      feed.answered = false;
    }
    this.restoring = false;
    this.state = 'snapshot';
    this.engine.diagnostics.info(
      'snapshot',
      `serving ${entries.length} resources saved ${Math.round(this.snapshotAgeSeconds ?? 0)} s ago`,
    );
  }
}
