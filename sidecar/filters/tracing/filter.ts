// Stands first in every listener, so that a push can turn tracing on. Until then it loads nothing.
import type { Clock } from '../../base/clock.js';
import { messageOf, type Diagnostics } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { Filter, FilterHooks } from '../../stream/filter.js';
import type { Shared } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import type { TracingPlan } from '../../stream/tracing.js';
import type * as Otel from '../../telemetry/traces/telemetry.js';
import type { Apply } from './applies.js';
import type * as Tracing from './tracer.js';

interface Host {
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
  readonly shared: Shared;
  /** It is a worker, whose updates the main process has traced already. */
  readonly follows?: boolean;
  readonly store: { readonly onApplied: ((report: Apply) => void)[] };
}

export function hasCollector(env: NodeJS.ProcessEnv): boolean {
  return Boolean(env.OTEL_EXPORTER_OTLP_ENDPOINT || env.OTEL_EXPORTER_OTLP_TRACES_ENDPOINT);
}

export class TracingFilter implements Filter {
  readonly name = 'tracing';
  /** Null until tracing is first on. */
  telemetry: Otel.Telemetry | null = null;
  private tracer: Tracing.Tracer | null = null;
  private plan: TracingPlan | null = null;

  constructor(
    private readonly host: Host,
    private readonly nodeId: string,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  /** Call it before any listener is applied. Throws if the environment asks for what cannot be done. */
  install(): void {
    const { env, host } = this;
    if (env.OTEL_SDK_DISABLED?.toLowerCase() === 'true') return;
    this.configure();
    host.shared.filters.unshift(this);
    host.store.onApplied.push((report) => {
      const tracer = this.current();
      if (!host.follows) tracer?.recordApply(report, host);
    });
  }

  get dormant(): boolean {
    return this.current() === null;
  }

  attach(stream: Stream): FilterHooks | null {
    const tracer = this.current();
    return tracer === null ? null : tracer.attach(stream);
  }

  /** Other filters that trace keep their latest traces and their counts here too. */
  openTelemetry(): Otel.Telemetry {
    if (this.telemetry !== null) return this.telemetry;
    const { Telemetry } = loadPart(() => import('../../telemetry/traces/telemetry.js'));
    const { clock, diagnostics } = this.host;
    this.telemetry = new Telemetry(this.nodeId, clock, diagnostics, this.env);
    return this.telemetry;
  }

  private current(): Tracing.Tracer | null {
    const { shared, diagnostics } = this.host;
    if (shared.tracing === this.plan) return this.tracer;
    this.plan = shared.tracing;
    try {
      this.configure();
    } catch (error) {
      diagnostics.error('tracing', `the new settings are not in force: ${messageOf(error)}`);
    }
    return this.tracer;
  }

  private configure(): void {
    const { plan, env } = this;
    if (
      plan === null &&
      (!hasCollector(env) || env.OTEL_TRACES_EXPORTER?.toLowerCase() === 'none')
    ) {
      this.tracer = null;
      return this.telemetry?.sendTo(null);
    }
    const { Tracer } = loadPart(() => import('./tracer.js'));
    this.tracer = new Tracer(this, this.openTelemetry(), plan ?? {}, env);
  }
}
