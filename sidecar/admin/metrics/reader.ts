// Gathers an engine's metrics, and keeps the little that must last from one scrape to the next.
import type { Delivery } from '../../telemetry/export/delivery.js';
import type { SidecarView } from '../sidecar-view.js';
import { FilterEvents } from './filter-events.js';
import { LoopDelay } from './loop-delay.js';
import { addPeers } from './peers.js';
import { Roster } from './roster.js';
import { Scrape, type Family } from './scrape.js';
import { addSeries } from './series.js';
import { addCertificates, addConfiguration, addProcess, addTelemetry } from './sidecar.js';
import { addTables } from './tables.js';
import { addListeners, addRoutes, addUpstreams } from './traffic.js';

type Losses = Pick<Delivery<unknown>, 'signal' | 'exported' | 'dropped'>;

export class MetricsReader {
  /** The exports over OTLP that are on. */
  readonly deliveries: Losses[] = [];
  private readonly roster = new Roster();
  private readonly filterEvents = new FilterEvents();
  private loopDelay: LoopDelay | null = null;
  private gathering: Promise<unknown> = Promise.resolve();

  private constructor(private readonly sidecar: SidecarView) {}

  static of(sidecar: SidecarView): MetricsReader {
    return sidecar.engine.shared.part('metrics', () => new MetricsReader(sidecar));
  }

  /** One at a time, since each builds on what the last has chosen. */
  read(): Promise<Family[]> {
    const families = this.gathering.then(() => this.gather());
    this.gathering = families.then(
      () => undefined,
      () => undefined,
    );
    return families;
  }

  close(): void {
    this.loopDelay?.close();
  }

  private async gather(): Promise<Family[]> {
    const { sidecar, roster } = this;
    const { engine } = sidecar;
    await engine.workers?.gather();
    const scrape = new Scrape();
    const listeners = [...engine.listeners.serving.values()].map(({ listener }) => listener);
    const clusters = [...engine.clusters.running.values()];
    await addListeners(scrape, roster, listeners);
    await addRoutes(scrape, roster, listeners);
    await addUpstreams(scrape, roster, clusters);
    await this.filterEvents.addTo(scrape, roster, engine.shared.filters, listeners, clusters);
    addSeries(scrape, engine.shared, listeners);
    await addPeers(scrape, roster, [...engine.peerGroups.running.values()]);
    await addTables(scrape, roster, engine.shared.tables.values());
    await addCertificates(scrape, roster, sidecar);
    addConfiguration(scrape, sidecar);
    addTelemetry(scrape, sidecar);
    addProcess(scrape, engine.workers);
    this.addEventLoop(scrape);
    this.addLosses(scrape);
    return scrape.families;
  }

  private addEventLoop(scrape: Scrape): void {
    const { clock, shared, closing } = this.sidecar.engine;
    if (!closing) this.loopDelay ??= new LoopDelay(clock, () => shared.streams);
    scrape
      .aboutOne('event_loop_', this.loopDelay)
      .addDurations('delay_seconds', 'How late a timer ran.', (delay) => delay.read());
    scrape
      .aboutOne('event_loop_', process)
      .add(
        'busy_seconds_total',
        'Time not spent waiting for events.',
        () => performance.eventLoopUtilization().active / 1000,
      );
  }

  private addLosses(scrape: Scrape): void {
    const subjects = this.deliveries.map((item) => ({ labels: { signal: item.signal }, item }));
    const otlp = scrape.about('otlp_', subjects);
    otlp.add('exported_total', 'Points and records that the collector took.', (d) => d.exported);
    otlp.add(
      'dropped_total',
      'Points and records lost to a full queue or a failed export.',
      (d) => d.dropped,
    );
    scrape
      .aboutOne('metrics_', this.roster)
      .addBy(
        'kind',
        'omitted_resources',
        'Resources that have no series, as they are past the limit.',
        ({ omitted }) => omitted,
      );
  }
}
