// The body of /config: what is in force, where it came from, and what is waiting or was refused.
import { specToJson } from '../model/json.js';
import { KIND_ORDER, KINDS } from '../model/resource.js';
import { formatAddress } from '../net/address.js';
import type { SidecarView } from './sidecar-view.js';

export function configReport({ nodeId, engine, files, control }: SidecarView): object {
  const { listeners } = engine;
  const lists = Object.fromEntries(
    KIND_ORDER.map((kind): [string, object[]] => [KINDS[kind].plural, []]),
  );
  for (const { source, resource } of engine.store.all()) {
    const { kind, name, version, spec } = resource;
    const state = kind === 'listener' && {
      addresses: listeners.addresses(name).map(formatAddress),
      waiting_for: listeners.warming.get(name)?.reason,
    };
    lists[KINDS[kind].plural].push({
      source,
      version,
      ...state,
      resource: specToJson(KINDS[kind].message, spec),
    });
  }
  return {
    node_id: nodeId,
    io: engine.driver.name,
    files: files && { problems: files.problems },
    control: control && {
      connected: control.client.connected,
      serving_from: control.servingFrom,
      snapshot_age_seconds: control.snapshotAgeSeconds,
      versions: control.versions,
      rejections: control.rejections,
    },
    ...lists,
  };
}
