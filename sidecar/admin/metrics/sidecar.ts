// The metrics of the sidecar itself: its configuration, its telemetry and its process.
import type { Workers } from '../../runtime/workers.js';
import type { SidecarView } from '../sidecar-view.js';
import type { Roster } from './roster.js';
import type { Scrape } from './scrape.js';

export async function addCertificates(
  scrape: Scrape,
  roster: Roster,
  { engine }: SidecarView,
): Promise<void> {
  const secrets = await roster.choose('secret', engine.shared.secrets.values(), ({ expiresAt }) =>
    Number.isFinite(expiresAt),
  );
  const subjects = secrets.map((item) => ({ labels: { secret: item.name }, item }));
  scrape
    .about('certificate_', subjects)
    .add(
      'expiry_seconds',
      'Time until the first certificate of a secret expires; negative once it has.',
      ({ expiresAt }) => (expiresAt - Date.now()) / 1000,
    );
}

export function addConfiguration(scrape: Scrape, sidecar: SidecarView): void {
  const own = scrape.aboutOne('', sidecar);
  own.add('ready', 'Whether /ready succeeds.', (s) => Number(s.whyNotReady() === null));
  own.add(
    'exceptions_total',
    'Exceptions that nothing expected, each of which may have ended a connection.',
    (s) => s.engine.driver.exceptions.count,
  );
  own.add(
    'config_updates_total',
    'Updates that changed something.',
    (s) => s.engine.shared.configVersion,
  );
  own.add(
    'warming_listeners',
    'Listeners that wait for a cluster.',
    (s) => s.engine.listeners.warming.size,
  );
  own.add(
    'file_problems',
    'Problems at the last reading of the files.',
    (s) => s.files?.problems.length,
  );
  own.add(
    'snapshot_age_seconds',
    'Time since the snapshot was written.',
    (s) => s.control?.snapshotAgeSeconds,
  );

  const xds = scrape.aboutOne(
    'xds_',
    sidecar.control?.client
      ? {
          client: sidecar.control.client,
          rejections: sidecar.control.rejections,
          servingFrom: sidecar.control.servingFrom,
        }
      : null,
  );
  xds.add('connected', 'Whether the control plane is connected.', (c) =>
    Number(c.client.connected),
  );
  xds.add('connects_total', 'Connections to the control plane.', (c) => c.client.connects);
  xds.addBy('answer', 'responses_total', 'Responses of the control plane, by our answer.', (c) => [
    ['ack', c.client.accepted],
    ['nack', c.client.rejected],
  ]);
  xds.add(
    'rejected_resources',
    'Resources whose newest version is refused.',
    (c) => c.rejections.length,
  );
  xds.add('serving_snapshot', 'Whether what serves came from the snapshot.', (c) =>
    Number(c.servingFrom === 'snapshot'),
  );
}

export function addTelemetry(scrape: Scrape, sidecar: SidecarView): void {
  const spans = scrape.aboutOne('spans_', sidecar.telemetry);
  spans.add('exported_total', 'Spans that the collector took.', (t) => t.exported);
  spans.add('dropped_total', 'Spans lost to a full queue or a failed export.', (t) => t.dropped);
  scrape
    .aboutOne('log_', sidecar)
    .add('lines_dropped_total', 'Log lines that could not be written.', ({ logOutputs }) =>
      logOutputs.reduce((sum, { dropped }) => sum + dropped, 0),
    );
}

export function addProcess(scrape: Scrape, workers: Workers | null): void {
  const own = scrape.aboutOne('process_', process);
  own.add('cpu_seconds_total', 'User and system CPU time.', () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6 + (workers?.cpuSeconds ?? 0);
  });
  own.add(
    'resident_memory_bytes',
    'Resident memory.',
    () => process.memoryUsage.rss() + (workers?.residentBytes ?? 0),
  );
  own.add('start_time_seconds', 'When the process started.', () => performance.timeOrigin / 1000);
  const family = scrape.aboutOne('workers_', workers);
  family.add('serving', 'Workers that carry traffic now.', ({ serving }) => serving);
  family.add('restarts_total', 'Workers that ended, and were replaced.', (c) => c.restarts);
}
