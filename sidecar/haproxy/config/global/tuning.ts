// The global keywords that tune threads, pollers, memory, descriptors and debugging aids that Pillion does not have.
import type { Keywords, LineSite } from '../proxy.js';

const TUNING = `
  nbthread thread-groups thread-group thread-hard-limit max-threads-per-group cpu-affinity cpu-map
  cpu-policy cpu-set numa-cpu-mapping
  busy-polling noepoll noevports nogetaddrinfo nokqueue nopoll noktls maxpipes
  ulimit-n fd-hard-limit prealloc-fd strict-limits no-memory-trimming
  expose-deprecated-directives expose-experimental-directives
  insecure-fork-wanted insecure-setuid-wanted
  anonkey force-cfg-parser-pause quick-exit stress-level
  set-dumpable debug.counters profiling.memory profiling.tasks warn-blocked-traffic-after
  tune.applet.zero-copy-forwarding tune.buffers.limit tune.buffers.reserve tune.bufsize.large
  tune.bufsize.small tune.cli.max-payload-size tune.defaults.purge tune.http.logurilen
  tune.epoll.mask-events tune.events.max-events-at-once tune.fail-alloc tune.fd.edge-triggered
  tune.glitches.kill.cpu-usage tune.h1.zero-copy-fwd-recv tune.h1.zero-copy-fwd-send
  tune.h2.be.max-frames-at-once tune.h2.fe.max-frames-at-once tune.h2.fe.max-rst-at-once
  tune.h2.log-errors tune.idle-pool.shared tune.idletimer
  tune.listener.default-shards tune.listener.multi-queue tune.max-checks-per-thread
  tune.max-rules-at-once tune.maxaccept tune.maxpollevents tune.memory.hot-size
  tune.notsent-lowat.client tune.notsent-lowat.server tune.pattern.cache-size
  tune.peers.max-updates-at-once tune.pipesize
  tune.pool-high-fd-ratio tune.pool-low-fd-ratio tune.pt.zero-copy-forwarding
  tune.rcvbuf.backend tune.rcvbuf.client tune.rcvbuf.frontend tune.rcvbuf.server tune.recv_enough
  tune.renice.runtime tune.renice.startup tune.ring.queues tune.runqueue-depth
  tune.sched.low-latency tune.sndbuf.backend tune.sndbuf.client tune.sndbuf.frontend
  tune.sndbuf.server tune.streams-elasticity tune.takeover-other-tg-connections
  tune.vars.global-max-size tune.vars.proc-max-size tune.vars.reqres-max-size
  tune.vars.sess-max-size tune.vars.txn-max-size cluster-secret limited-quic`;

const NEGATED = `busy-polling insecure-fork-wanted insecure-setuid-wanted numa-cpu-mapping
  set-dumpable strict-limits`;

/** After `tune.quic.fe.` and `tune.quic.be.`. */
const QUIC_BY_SIDE = `cc.cubic-min-losses cc.hystart cc.max-frame-loss cc.max-win-size
  cc.reorder-ratio max-idle-timeout sec.glitches-threshold stream.data-ratio stream.max-concurrent
  stream.rxbuf tx.pacing tx.udp-gso`;

/** After `tune.quic.`. */
const QUIC = `cc-hystart cc.cubic.min-losses disable-tx-pacing disable-udp-gso fe.sec.retry-threshold
  fe.sock-per-conn fe.stream.max-total frontend.conn-tx-buffers.limit
  frontend.default-max-window-size frontend.glitches-threshold frontend.max-data-size
  frontend.max-idle-timeout frontend.max-streams-bidi frontend.max-tx-mem frontend.stream-data-ratio
  max-frame-loss mem.tx-max reorder-ratio retry-threshold socket-owner zero-copy-fwd-send`;

function inert(prefix: string, list: string): Keywords<LineSite> {
  const names = list.trim().split(/\s+/);
  return Object.fromEntries(names.map((name) => [prefix + name, null]));
}

export const tuningKeywords: Keywords<LineSite> = {
  ...inert('', TUNING),
  ...inert('no ', NEGATED),
  ...inert('stats ', 'bind-process calculate-max-counters'),
  ...inert('tune.quic.', QUIC),
  ...inert('tune.quic.fe.', QUIC_BY_SIDE),
  ...inert('tune.quic.be.', QUIC_BY_SIDE),
};
