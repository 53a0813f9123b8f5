// The metrics of peer groups.
import type { Group } from '../../tables/peers/group.js';
import type { Roster } from './roster.js';
import type { Scrape } from './scrape.js';

export async function addPeers(
  scrape: Scrape,
  roster: Roster,
  groups: readonly Group[],
): Promise<void> {
  const all = groups.flatMap((group) => [...group.peers.values()]);
  const peers = scrape.about(
    'peer_',
    (await roster.choose('peer', all)).map((item) => ({
      labels: { group: item.group.settings.name, peer: item.name },
      item,
    })),
  );
  peers.add('connected', 'Whether there is a session with it.', (p) => Number(p.session !== null));
  peers.add('sessions_total', 'Sessions established.', (p) => p.counters.sessions);
  peers.add('resyncs_total', 'Full resyncs received.', (p) => p.counters.resyncs);
  peers.add('sent_updates_total', 'Entries sent.', (p) => p.counters.updatesSent);
  peers.add('received_updates_total', 'Entries received.', (p) => p.counters.updatesReceived);
  peers.add(
    'ignored_updates_total',
    'Entries that no table here fits.',
    (p) => p.counters.updatesIgnored,
  );
  peers.add('sent_bytes_total', 'Bytes of messages sent.', (p) => p.counters.bytesSent);
  peers.add('received_bytes_total', 'Bytes of messages received.', (p) => p.counters.bytesReceived);
  peers.addBy(
    'kind',
    'failures_total',
    'Calls and sessions that failed or ended, by kind.',
    (p) => p.failures,
  );

  const chosen = await roster.choose('peer_group', groups);
  const subjects = chosen.map((item) => ({ labels: { group: item.settings.name }, item }));
  scrape
    .about('peer_group_', subjects)
    .addBy(
      'kind',
      'rejections_total',
      "Connections dropped before they became a member's session, by kind.",
      ({ rejections }) => rejections,
    );
}
