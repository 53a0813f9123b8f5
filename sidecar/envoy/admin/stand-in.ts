// The state of a sidecar that stands in for Envoy, which the routes of Envoy's admin interface share.
import type { SidecarView } from '../../admin/sidecar-view.js';
import type { Bootstrap } from '../config/bootstrap.js';
import type { Held } from '../config/translator.js';
import type { EnvoyFlags } from '../process/flags.js';
import type { Loggers } from '../process/loggers.js';
import type { EnvoySource } from '../xds/source.js';
import type { Subscription } from '../xds/subscription.js';
import type { Reach } from './orders.js';

/** In the order of their numbers in the statistic server.state. */
export const STATES = ['LIVE', 'DRAINING', 'PRE_INITIALIZING', 'INITIALIZING'] as const;

/** A refusal of one of these harms only calls to one service. Any other may leave a policy unenforced. */
const DISPENSABLE: readonly string[] = ['routes', 'endpoints'];

export class StandIn {
  /** Null while the sidecar starts. */
  source: EnvoySource | null = null;
  /** Set by /healthcheck/fail. */
  failsHealthChecks = false;
  /** The listeners that /drain_listeners has named. */
  draining: Reach | null = null;

  constructor(
    readonly version: string,
    readonly flags: EnvoyFlags,
    readonly bootstrap: Bootstrap,
    readonly loggers: Loggers,
  ) {}

  subscription(kind: Held['kind']): Subscription | undefined {
    return this.source?.subscriptions.find((one) => one.kind === kind);
  }

  /** The bootstrap's resources of that kind, and then the pushed ones. */
  *resources(kind: Held['kind']): Generator<Held> {
    for (const fixed of this.bootstrap.resources)
      if (fixed.kind === kind) yield { ...fixed, name: String(fixed.message.name) };
    yield* this.subscription(kind)?.held.values() ?? [];
  }

  whyHeldBack(): string | null {
    for (const { kind, rejections } of this.source?.subscriptions ?? []) {
      const [problem] = rejections.values();
      if (problem !== undefined && !DISPENSABLE.includes(kind)) return `rejected ${problem}`;
    }
    return null;
  }

  stateOf(sidecar: SidecarView): (typeof STATES)[number] {
    if (sidecar.engine.shared.stopping) return 'DRAINING';
    if (this.source === null) return 'PRE_INITIALIZING';
    if (sidecar.whyNotReady() !== null) return 'INITIALIZING';
    return this.failsHealthChecks ? 'DRAINING' : 'LIVE';
  }
}
