// Puts together what the status page polls. Its size does not grow with the configuration.
import { DURATION_BOUNDS } from '../../base/counters.js';
import type { Engine } from '../../runtime/engine.js';
import type { Trace } from '../../telemetry/traces/recent.js';
import type { SidecarView } from '../sidecar-view.js';
import type { UpdateHistory } from './history.js';
import type { ConfigStatus, Status, TraceSummary } from './shapes.js';
import { firstOf } from './shortlist.js';
import { topology, type Focus } from './topology.js';
import { trafficOf } from './traffic.js';

const ROWS = 50;

function configStatus(
  { engine, files, control }: SidecarView,
  history: UpdateHistory,
): ConfigStatus {
  const waiting = [
    ...[...engine.listeners.warming].map(
      ([name, { reason }]) => `listener ${name} waits for ${reason}`,
    ),
    ...[...engine.clusters.warming.keys()].map((name) => `cluster ${name} waits for what it names`),
  ];
  return {
    version: engine.listeners.shared.configVersion,
    control: control && {
      connected: control.client?.connected ?? false,
      servingFrom: control.servingFrom,
      snapshotAgeSeconds: control.snapshotAgeSeconds,
      versions: control.versions,
    },
    rejections: firstOf([...(files?.problems ?? []), ...(control?.rejections ?? [])], ROWS),
    waiting: firstOf(waiting, ROWS),
    updates: history.updates,
  };
}

/** The fullest first. */
function tableStatus(engine: Engine): Status['tables'] {
  const tables = [...engine.listeners.shared.tables.values()].map(
    ({ name, count, settings, evictions, refusals }) => ({
      name,
      entries: count,
      size: settings.size,
      evictions,
      refusals,
    }),
  );
  tables.sort((a, b) => b.entries / b.size - a.entries / a.size);
  return firstOf(tables, ROWS);
}

/** Those with no session first. */
function peerStatus(engine: Engine): Status['peers'] {
  const peers = [...engine.peerGroups.running.values()]
    .flatMap((group) => [...group.peers.values()])
    .map(({ group, name, session, counters }) => ({
      name: `${group.settings.name}/${name}`,
      connected: session !== null,
      sent: counters.updatesSent,
      received: counters.updatesReceived,
    }));
  peers.sort((a, b) => Number(a.connected) - Number(b.connected));
  return firstOf(peers, ROWS);
}

function summarise({ spans }: Trace): TraceSummary {
  const [root] = spans;
  const attempt = spans.find(({ kind }) => kind === 'client');
  return {
    span: root.id,
    name: root.name,
    cluster: String(attempt?.attributes['pillion.cluster'] ?? ''),
    time: root.start,
    duration: root.end - root.start,
    status: String(root.attributes['http.response.status_code'] ?? ''),
    failed: root.status === 'error',
  };
}

export async function statusReport(
  sidecar: SidecarView,
  history: UpdateHistory,
  focus: Focus,
): Promise<Status> {
  const { engine, nodeId, telemetry } = sidecar;
  await engine.workers?.gather();
  const picture = await topology(engine, focus);
  const listeners = [...engine.listeners.serving.values()];
  return {
    nodeId,
    io: engine.driver.name,
    whyNotReady: sidecar.whyNotReady(),
    uptime: process.uptime() * 1000,
    bounds: DURATION_BOUNDS,
    traffic: trafficOf(...listeners.map(({ listener }) => listener.counters)),
    ...picture,
    config: configStatus(sidecar, history),
    tables: tableStatus(engine),
    peers: peerStatus(engine),
    traces: telemetry?.recent.list().slice(0, ROWS).map(summarise) ?? null,
  };
}
