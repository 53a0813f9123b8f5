// Keeps an engine in step with Envoy's resources: those of a bootstrap file, and those of its config sources.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { Slices } from '../../base/slices.js';
import { readBytes } from '../../base/text.js';
import { weigh } from '../../discovery/admission.js';
import { AdsClient } from '../../discovery/ads-client.js';
import {
  SILENCE_LIMIT,
  type ControlOptions,
  type ControlView,
} from '../../discovery/control-view.js';
import { nodeWithLabels } from '../../model/ads.js';
import { checkRoom, forgetOldRefusals, MAX_RESOURCES } from '../../model/capacity.js';
import { FieldError, within } from '../../model/resource.js';
import type { Engine } from '../../runtime/engine.js';
import { SnapshotKeeper } from '../../state/snapshot-keeper.js';
import { describeNotice, type Bootstrap, type Where } from '../config/bootstrap.js';
import { nameIn } from '../config/documents.js';
import { describePath } from '../config/field-path.js';
import { decodeAny } from '../config/schema.js';
import type { EnvoyKind } from '../config/site.js';
import type { FileProvider, Source } from '../config/sources.js';
import { checkFile } from '../config/wants.js';
import { EnvoyError, Translator, type Held, type Origin } from '../config/translator.js';
import { validate } from '../validation/validate.js';
import { aggregatedOptionsOf, wildcardsOf } from './aggregated.js';
import { checkOutput, EnvoyApplier, type Outcome, type Replaced } from './applier.js';
import { Feed, type Asked, type Entry, type Intake, type Interest, type Update } from './feed.js';
import { Links } from './links.js';
import { Leases } from './leases.js';
import { ENVOY_SNAPSHOT, type EnvoySnapshot } from './snapshot.js';
import type { Subscription } from './subscription.js';
import { MESSAGES, RATES, REMOVABLE } from './types.js';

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
  private readonly links: Links;
  private readonly keeper: SnapshotKeeper<EnvoySnapshot> | null;
  private readonly leases: Leases;
  private readonly notes = new Set<string>();
  private state: ControlView['servingFrom'] = 'nothing';
  /** What a snapshot has was accepted once, perhaps by a release that demanded less. */
  private restoring = false;
  private silences: Timer[] = [];
  private review: Timer | null = null;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly engine: Engine,
    private readonly bootstrap: Bootstrap | undefined,
    private readonly options: ControlOptions | undefined,
  ) {
    const { clock, diagnostics } = engine;
    const wildcards = wildcardsOf(bootstrap, options);
    this.translator = new Translator(
      () => clock.now,
      (text, level, where) => this.note(text, level, where),
      wildcards,
      bootstrap?.message,
      (file) => {
        this.checkTrust(file);
        checkFile(file);
      },
    );
    this.leases = new Leases(clock, (kind, name) => this.applyLater(() => this.expire(kind, name)));
    this.applier = new EnvoyApplier(engine, this.translator);
    const intake: Intake = {
      take: (interest, update) => this.inTurn(() => this.receiveIfItFits(interest, update)),
      fail: (interest, problem) => this.inTurn(() => this.refuseWhole(interest, problem)),
    };
    this.feeds = (Object.keys(MESSAGES) as EnvoyKind[]).map(
      (kind) => new Feed(kind, wildcards[kind], this.translator.pushed(kind), intake),
    );
    const own = nodeWithLabels(options?.nodeId ?? bootstrap?.node.id ?? '', options?.labels ?? {});
    const fields = { ...bootstrap?.node.metadata?.fields, ...own.metadata?.fields };
    const node = { ...bootstrap?.node, id: own.id, metadata: { fields }, userAgentName: 'pillion' };
    const readFile = (file: FileProvider): Buffer => {
      this.checkTrust(file);
      return readBytes(file.path);
    };
    this.links = new Links(this.feeds, { node, clock, diagnostics, readFile });
    this.client =
      options === undefined
        ? null
        : new AdsClient(
            aggregatedOptionsOf(bootstrap, options),
            node,
            [...this.links.aggregated.values()],
            () => this.timeSilence(),
            clock,
            diagnostics,
          );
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
      this.note(
        text,
        TELEMETRY_FIELDS.includes(text) ? 'warn' : 'info',
        this.bootstrap?.noted.get(text),
      );
    this.translator.start(this.bootstrap?.resources ?? []);
    const { problems } = await this.apply();
    if (problems.length > 0) throw new Error(problems.join('\n'));
    if (
      this.client === null &&
      [...this.links.aggregated.values()].some(({ names }) => names?.size)
    )
      throw new Error('the bootstrap file names dynamic resources, and no ads_config');
    await this.links.filesRead();
    // Clusters are read before the listeners that name them.
    for (const feed of this.feeds) {
      if (feed.wildcard?.provider.type !== 'file') continue;
      this.links.follow(feed);
      await this.links.filesRead();
    }
    const snapshot = await this.keeper?.load(this.options?.nodeId ?? '');
    if (snapshot) await this.restore(snapshot);
    for (const feed of this.feeds) this.links.follow(feed);
    this.timeSilence();
    void this.client?.connect();
  }

  async close(): Promise<void> {
    this.client?.close();
    this.links.close();
    this.leases.close();
    for (const timer of this.silences) timer.cancel();
    this.review?.cancel();
    await this.keeper?.flush();
  }

  /** Envoy asks for listeners only once it has its clusters. We ask for both at once, so any may be on its way. */
  private readonly hasCluster = (name: string): boolean => {
    const { wildcard, answered, held } = this.feedOf('cluster');
    if (held.has(name) || (wildcard !== undefined && !answered)) return true;
    const fixed = this.bootstrap?.resources ?? [];
    return fixed.some(({ kind, message }) => kind === 'cluster' && message.name === name);
  };

  private feedOf(kind: EnvoyKind): Feed {
    return this.feeds.find((feed) => feed.kind === kind) as Feed;
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => undefined);
    return result;
  }

  private note(text: string, level: 'info' | 'warn' = 'info', where?: Where): void {
    if (this.notes.has(text) || this.notes.size >= MAX_NOTES) return;
    this.notes.add(text);
    this.engine.diagnostics[level]('envoy', describeNotice(text, where));
  }

  /** Returns its name, and what is wrong with it. */
  private take(
    feed: Feed,
    { name: given, version, resource, decoded }: Entry,
    asked: Asked,
    seen: Set<string>,
    replaced: Replaced,
  ): [name: string, problem?: string] {
    let name = asked?.get(given) ?? given;
    try {
      if (!resource) return [name];
      if (resource.type_url !== feed.typeUrl)
        throw new FieldError([], `its type is ${resource.type_url}`);
      const message = decoded?.message ?? decodeAny(feed.typeUrl, resource.value);
      const own = nameIn(message);
      name = asked?.get(own) ?? own;
      if (seen.has(name)) throw new FieldError([], 'the name is given twice in one response');
      if (asked !== null && !asked.has(own)) return [name];
      if (!this.restoring) validate(message, this.hasCluster);
      if (!feed.held.has(name)) within([], () => checkRoom(feed.held.size, MAX_RESOURCES));
      const earlier = feed.held.get(name);
      const origin = { version, bytes: Buffer.from(resource.value), isText: decoded !== undefined };
      const next = { kind: feed.kind, name, message, origin, locate: decoded?.locate };
      this.put(next);
      if (feed.held.get(name) === next) replaced.set(next, earlier);
      return [name];
    } catch (error) {
      const field = error instanceof FieldError ? describePath(error.field) : '';
      if (error instanceof EnvoyError) return [name, error.message];
      const place = decoded?.locate?.(error instanceof FieldError ? error.field : []);
      const subject = `${place ? `${place}  ` : ''}${feed.kind}[${name}]${field}`;
      return [name, `${subject}: ${messageOf(error)}`];
    }
  }

  private put(next: Held): void {
    try {
      this.translator.put(next, (...output) => checkOutput(this.engine, ...output));
    } catch (error) {
      if (!this.restoring) throw error;
      const field = loadPart(() => import('./formerly-ignored.js')).dropFormerlyIgnored(error);
      if (field === undefined) throw error;
      this.note(`${field} in the snapshot (${messageOf(error)})`, 'warn');
      this.put(next);
    }
  }

  private async receiveIfItFits(interest: Interest, update: Update): Promise<string> {
    const { store, clock } = this.engine;
    const { feed } = interest;
    if (store.room === null || update.isText) return this.receive(interest, update);
    const heldAs = (name: string): Uint8Array | undefined => feed.held.get(name)?.origin?.bytes;
    const weighing = weigh(update, store.room, RATES[feed.kind], heldAs);
    const misfit = await new Slices(clock).run(weighing);
    if (misfit === null) return this.receive(interest, update);
    const problem = `${feed.kind}[${misfit.name}]: ${misfit.reason}`;
    this.refuse(feed, misfit.name, problem);
    feed.updates.rejected++;
    return problem;
  }

  /** What the source gave before stays, and nothing waits for it any longer. */
  private async refuseWhole(interest: Interest, problem: string): Promise<string> {
    const { feed, asked } = interest;
    for (const name of asked?.values() ?? ['']) this.refuse(feed, name, problem);
    feed.updates.rejected++;
    feed.answered = true;
    interest.hasText = true;
    await this.apply();
    return problem;
  }

  private async receive(interest: Interest, update: Update): Promise<string> {
    const { clock } = this.engine;
    const { feed, asked } = interest;
    const { version, resources, removed } = update;
    const seen = new Set<string>();
    const taken = new Set<string>();
    const problems = new Map<string, string>();
    const replaced: Replaced = new Map();
    // A response that cannot be read to its end must throw before any of it is taken.
    const entries = [...resources];
    const named =
      removed && [...removed].flatMap((name) => (asked === null ? name : (asked.get(name) ?? [])));
    const onlyHeartbeats = entries.length > 0 && entries.every(({ resource }) => !resource);
    let sliceEnd = clock.tick() + SLICE;
    for (const entry of entries) {
      const [name, problem] = this.take(feed, entry, asked, seen, replaced);
      seen.add(name);
      if (problem !== undefined) problems.set(name, problem);
      else if (entry.resource) taken.add(name);
      // As in Envoy, the TTL of a version that is refused counts only in the state of the world.
      const hasLease = problem === undefined || !removed;
      if (hasLease && feed.held.has(name)) this.leases.renew(feed.kind, name, entry.ttl);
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
      asked === null && !seen.has('') && !onlyHeartbeats
        ? [...feed.held.keys(), ...feed.rejections.keys()].filter((name) => !seen.has(name))
        : [];
    const obeysRemovals = update.isText || REMOVABLE.includes(feed.kind);
    for (const name of obeysRemovals ? (named ?? absent) : []) this.drop(feed, name);
    feed.answered = true;
    interest.hasText = update.isText === true;
    const outcome = await this.apply(replaced);
    for (const [held, problem] of outcome.refused)
      if (held.kind === feed.kind && seen.has(held.name)) problems.set(held.name, problem);
    if (outcome.problems.length > 0)
      problems.set('', outcome.problems.slice(0, MAX_REPORTED).join('\n'));
    for (const name of [...taken, '']) if (!problems.has(name)) feed.rejections.delete(name);
    for (const [name, problem] of problems) this.refuse(feed, name, problem);
    feed.updates[problems.size === 0 ? 'accepted' : 'rejected']++;
    if (problems.size === 0 && !onlyHeartbeats) feed.version = interest.version = version;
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
    this.leases.renew(feed.kind, name, null);
    this.translator.remove(feed.kind, name);
  }

  private expire(kind: EnvoyKind, name: string): void {
    // A response that was ahead of this in the queue has renewed it.
    if (!this.leases.isOver(kind, name)) return;
    this.engine.diagnostics.warn('xds', `the TTL of ${kind}[${name}] has run out`);
    this.drop(this.feedOf(kind), name);
  }

  /** Brings the engine and the subscriptions in line with the translator. */
  private async apply(replaced: Replaced = new Map()): Promise<Outcome> {
    const { engine, translator } = this;
    const before = this.state;
    const expects = translator.review();
    // A file says all that it has at once.
    if (this.links.hasFiles)
      translator.giveUp((_source, kind, name) => this.links.hasRead(kind, name));
    const outcome = await this.applier.apply(replaced);
    for (const [held, problem] of outcome.refused) {
      const feed = this.feedOf(held.kind);
      this.refuse(feed, held.name, problem);
      // It came in an earlier response, whose version was acknowledged.
      if (replaced.has(held)) continue;
      feed.version = '';
      this.links.disown(held.kind, held.name);
    }
    // Only now, as what has been taken back needs what it named.
    const changedNames = this.followNames();
    this.review?.cancel();
    const warms = engine.listeners.warming.size > 0;
    if (expects || outcome.deferred || warms || translator.hasChanges)
      this.review = engine.clock.after(REVIEW_EVERY, () => this.applyLater());
    if (
      !translator.waiting &&
      this.feeds.every(({ wildcard, answered }) => wildcard === undefined || answered)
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
      if (feed.kind === 'cluster' || feed.kind === 'listener') continue;
      const wanted = this.translator.wanted(feed.kind);
      if (!feed.follow(wanted)) continue;
      this.links.follow(feed);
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

  /** Starts the wait anew for each source, except an aggregated stream that is not there to answer. */
  private timeSilence(): void {
    for (const timer of this.silences) timer.cancel();
    const timeouts = new Set([SILENCE_LIMIT]);
    for (const { wildcard, wanted } of this.feeds)
      for (const source of [wildcard, ...wanted.values()])
        if (source?.timeout) timeouts.add(source.timeout);
    this.silences = [...timeouts].map((timeout) =>
      this.engine.clock.after(timeout, () => this.applyLater(() => this.endWaits(timeout))),
    );
  }

  private endWaits(waited: number): void {
    const isOver = ({ provider, timeout }: Source, isRefused = false): boolean => {
      if (provider.type === 'ads' && this.client?.connected === false) return false;
      return timeout === 0 ? isRefused : timeout <= waited;
    };
    for (const feed of this.feeds)
      feed.answered ||= feed.wildcard !== undefined && isOver(feed.wildcard);
    this.translator.giveUp((source, kind, name) =>
      isOver(source, this.feedOf(kind).rejections.has(name)),
    );
  }

  /** A pushed resource can name a file only where a flag allows. */
  private checkTrust({ path, trusted }: FileProvider): void {
    if (!trusted) this.engine.secrets.checkPath({}, path);
  }

  private capture(): EnvoySnapshot {
    const good = this.translator.lastGood().filter(({ origin }) => !origin?.isText);
    const entries = this.feeds.flatMap(({ kind, wanted, held }) =>
      good
        .filter((one) => one.kind === kind)
        .flatMap(({ name: heldAs, origin }) => {
          const name = wanted.get(heldAs)?.name ?? heldAs;
          const { version, bytes } = origin as Origin;
          // A snapshot has one resource of each name.
          return name !== heldAs && held.has(name) ? [] : [{ kind, name, version, bytes }];
        }),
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
      const interest = feed.forSnapshot();
      if (interest === null) continue;
      await this.receive(interest, { version: '', resources, removed: [] });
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
