// The CLI's `show peers`. It has the fields of HAProxy's that mean something here.
import { formatAddress } from '../../net/address.js';
import type { Group } from '../../tables/peers/group.js';
import type { Failure, Peer } from '../../tables/peers/peer.js';
import { textOf } from '../config/lines.js';
import { endOf, type Commands } from './command.js';

function failuresOf(failures: ReadonlyMap<Failure, number>): string {
  return [...failures].map(([kind, count]) => `${kind}:${count}`).join(',') || 'none';
}

function statusOf({ session, call }: Peer): string {
  if (session !== null) return 'ESTA';
  return call === null ? 'WAIT' : 'CONN';
}

function* describePeer(peer: Peer, now: number): Generator<string> {
  const { name, address, session, counters, failures, lastFailure, retry } = peer;
  const reconnect =
    retry.deadline === Infinity ? '<NEVER>' : `${Math.ceil(retry.deadline - now)}ms`;
  yield `  id=${name}(remote,${session === null ? 'inactive' : 'active'}) addr=${formatAddress(address)} last_status=${statusOf(peer)} reconnect=${reconnect}`;
  yield `    new_conn=${counters.sessions} resyncs=${counters.resyncs} tx_updates=${counters.updatesSent} rx_updates=${counters.updatesReceived} ignored_updates=${counters.updatesIgnored} tx_bytes=${counters.bytesSent} rx_bytes=${counters.bytesReceived}`;
  if (lastFailure !== null)
    yield `    failures=${failuresOf(failures)} last_failure=${JSON.stringify(lastFailure.reason)}`;
  if (session === null) return;
  const { socket, learning, skew, feeds } = session;
  yield `    xprt=${socket.tls === null ? 'RAW' : 'SSL'} learning=${Number(learning !== 'done')} pillion=${Number(skew !== null)} blocked=${Number(socket.blocked)}`;
  for (const { table, id, pushed, acked, teaching } of feeds.values())
    yield `    table=${table.name} local_id=${id} last_pushed=${pushed} last_acked=${acked} teaching=${Number(teaching)}`;
}

function* describeGroup({
  settings,
  tables,
  rejections,
  listening,
  peers,
  driver,
}: Group): Generator<string> {
  yield `id=${settings.name} tables=${tables.size} rejected=${failuresOf(rejections)}`;
  yield `  id=${settings.localName}(local) addr=${listening === null ? '-' : formatAddress(listening.local)}`;
  for (const peer of peers.values()) yield* describePeer(peer, driver.clock.now);
}

export const peerCommands: Commands = {
  'show peers': {
    usage: '[-] [GROUP]',
    summary: "each peer group's members and sessions",
    level: 'user',
    *run(words, { engine }) {
      const { running } = engine.peerGroups;
      if (words.accept('dict')) throw new Error('"dict" is not supported');
      words.accept('-');
      const wanted = words.rest().length === 0 ? null : textOf(words.take('the name'));
      endOf(words);
      if (wanted !== null && !running.has(wanted)) throw new Error('No such peers');
      for (const [name, group] of running)
        if (wanted === null || name === wanted) yield* describeGroup(group);
    },
  },
};
