// Keeps an engine in step with a control plane, and with the last good snapshot until one answers.
import type { Timer } from '../base/clock.js';
import { nodeWithLabels } from '../model/ads.js';
import { PEER_ADDRESS_KEY } from '../model/peer-address.js';
import { describeRejection, KIND_ORDER, type Kind } from '../model/resource.js';
import type { Engine } from '../runtime/engine.js';
import { SnapshotKeeper } from '../state/snapshot-keeper.js';
import { readSnapshot, writeSnapshot, type Snapshot } from '../state/snapshot.js';
import { AdsClient } from './ads-client.js';
import { SILENCE_LIMIT, type ControlOptions, type ControlView } from './control-view.js';
import { Subscription } from './subscription.js';

const SNAPSHOT = { name: 'snapshot.jsonl', read: readSnapshot, write: writeSnapshot };

/** A control plane need not know the other kinds: a listener waits for whatever of them it names. */
const ESSENTIAL: readonly Kind[] = ['cluster', 'server', 'listener'];

export class ControlSource implements ControlView {
  readonly client: AdsClient;
  private readonly subscriptions: Record<Kind, Subscription>;
  private readonly keeper: SnapshotKeeper<Snapshot> | null;
  private restored = false;
  private waitedOut = false;
  private silenceTimer: Timer | null = null;

  constructor(
    private readonly engine: Engine,
    private readonly options: ControlOptions,
  ) {
    const { clock, diagnostics } = engine;
    const { nodeId, labels = {}, peerAddress, stateDir } = options;
    const metadata = peerAddress ? { ...labels, [PEER_ADDRESS_KEY]: peerAddress } : labels;
    const pairs = KIND_ORDER.map((kind) => [
      kind,
      new Subscription(kind, engine, () => this.onChange()),
    ]);
    this.subscriptions = Object.fromEntries(pairs);
    const node = {
      ...nodeWithLabels(nodeId, metadata),
      userAgentName: 'pillion',
      clientFeatures: ['xds.config.supports-resource-ttl', 'xds.config.resource-in-sotw'],
    };
    this.client = new AdsClient(
      options,
      node,
      this.all,
      () => this.timeSilence(),
      clock,
      diagnostics,
    );
    const capture = (): Promise<Snapshot> => engine.store.inTurn(async () => this.capture());
    this.keeper =
      stateDir === undefined
        ? null
        : new SnapshotKeeper(stateDir, SNAPSHOT, capture, clock, diagnostics);
  }

  get servingFrom(): 'control' | 'snapshot' | 'nothing' {
    if (this.waitedOut || ESSENTIAL.every((kind) => this.subscriptions[kind].answered))
      return 'control';
    return this.restored ? 'snapshot' : 'nothing';
  }

  get snapshotAgeSeconds(): number | null {
    return this.keeper?.ageSeconds ?? null;
  }

  get versions(): Record<string, string> {
    return Object.fromEntries(this.all.map(({ kind, version }) => [kind, version]));
  }

  get rejections(): string[] {
    return this.all.flatMap((one) => one.refusals().map(describeRejection));
  }

  /** Restores the snapshot, and then connects in the background. */
  async start(): Promise<void> {
    const snapshot = await this.keeper?.load(this.options.nodeId);
    if (snapshot) await this.restore(snapshot);
    void this.client.connect();
  }

  async close(): Promise<void> {
    this.client.close();
    this.silenceTimer?.cancel();
    for (const subscription of this.all) subscription.close();
    await this.keeper?.flush();
  }

  private get all(): Subscription[] {
    return Object.values(this.subscriptions);
  }

  /** Half of a first configuration is not one to boot from. */
  private onChange(): void {
    if (this.servingFrom !== 'nothing') this.keeper?.markChanged();
  }

  private timeSilence(): void {
    this.silenceTimer?.cancel();
    if (!this.client.connected || this.servingFrom === 'control') return;
    this.silenceTimer = this.engine.clock.after(SILENCE_LIMIT, () => {
      if (this.servingFrom === 'control') return;
      this.waitedOut = true;
      this.onChange();
    });
  }

  private capture(): Snapshot {
    const withdrawn = this.all.flatMap((one) => one.stillNamed());
    const entries = this.engine.lastGood().concat(withdrawn);
    const ttls = Object.fromEntries(this.all.map((one) => [one.kind, one.ttls()]));
    // A type's version stands for all of its resources, and a warming listener is not among these.
    const versions: Record<string, string> =
      this.engine.listeners.warming.size > 0 ? {} : this.versions;
    // Nor does it stand for a type of which a later version was applied in part.
    for (const { kind, rejections } of this.all) if (rejections.size > 0) delete versions[kind];
    // What was deleted is restored like the rest, so the control plane must delete it again.
    for (const { kind } of withdrawn) delete versions[kind];
    return { nodeId: this.options.nodeId, savedAt: Date.now(), versions, entries, ttls };
  }

  private async restore({ entries: put, versions, ttls }: Snapshot): Promise<void> {
    const { engine, subscriptions } = this;
    // It has fitted before, which says more than an estimate would.
    const rejections = await engine.apply({ source: 'control', put, complete: true, fits: true });
    for (const one of this.all) ttls[one.kind]?.forEach((ttl, name) => one.lease(name, ttl));
    for (const subscription of this.all) subscription.version = versions[subscription.kind] ?? '';
    for (const rejection of rejections) {
      subscriptions[rejection.kind].version = '';
      subscriptions[rejection.kind].rejections.set(rejection.name, rejection);
      engine.diagnostics.warn('snapshot', describeRejection(rejection));
    }
    this.restored = true;
    const age = Math.round(this.snapshotAgeSeconds ?? 0);
    engine.diagnostics.info(
      'snapshot',
      `serving ${put.length - rejections.length} resources saved ${age} s ago`,
    );
  }
}
