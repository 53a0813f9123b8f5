// The metrics of peer groups.
import type { Group } from '../../tables/peers/group.js';
import type { Peer } from '../../tables/peers/peer.js';
import type { Sample, Scrape } from './index.js';

export function addPeerMetrics(scrape: Scrape, groups: readonly Group[]): void {
  const peers = groups.flatMap((group) => [...group.peers.values()]);
  const labelsOf = ({ group, name }: Peer): Sample[0] => ({
    group: group.settings.name,
    peer: name,
  });
  const add = (name: string, help: string, read: (peer: Peer) => number): void =>
    scrape.add(
      `peer_${name}`,
      help,
      peers.map((peer) => [labelsOf(peer), read(peer)]),
    );
  add('connected', 'Whether there is a session with it.', ({ session }) =>
    Number(session !== null),
  );
  add('sessions_total', 'Sessions established.', ({ counters }) => counters.sessions);
  add('resyncs_total', 'Full resyncs received.', ({ counters }) => counters.resyncs);
  add('sent_updates_total', 'Entries sent.', ({ counters }) => counters.updatesSent);
  add('received_updates_total', 'Entries received.', ({ counters }) => counters.updatesReceived);
  add(
    'ignored_updates_total',
    'Entries that no table here fits.',
    ({ counters }) => counters.updatesIgnored,
  );
  add('sent_bytes_total', 'Bytes of messages sent.', ({ counters }) => counters.bytesSent);
  add(
    'received_bytes_total',
    'Bytes of messages received.',
    ({ counters }) => counters.bytesReceived,
  );
  scrape.add(
    'peer_failures_total',
    'Calls and sessions that failed or ended, by kind.',
    peers.flatMap((peer) =>
      [...peer.failures].map(([kind, count]): Sample => [{ ...labelsOf(peer), kind }, count]),
    ),
  );
  scrape.add(
    'peer_group_rejections_total',
    "Connections dropped before they became a member's session, by kind.",
    groups.flatMap(({ settings, rejections }) =>
      [...rejections].map(([kind, count]): Sample => [{ group: settings.name, kind }, count]),
    ),
  );
}
