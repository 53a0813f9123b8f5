// The figures of `show info` on the process's resources, TLS, compression and jobs.
import type { Rate } from '../../base/counters.js';
import { readKernelFile } from '../../base/kernel-files.js';
import { readManifest } from '../../base/manifest.js';
import { Budget } from '../../filters/compression/budget.js';
import type { Compression } from '../../model/generated/types.js';
import type { Engine } from '../../runtime/engine.js';
import { finite } from './columns.js';
import type { CliHost } from './command.js';
import type { Form, Value } from './fields.js';

export type Figure = [position: number, name: string, form: Form, about: string, value: Value];

const MIB = 2 ** 20;
/** That of the HAProxy whose language is read. */
const RELEASE_DATE = '2026/06/03';
/** The least time that a sampled rate is taken over, in milliseconds. */
const SAMPLE_TIME = 1000;

const ABSENT: [position: number, name: string, form: Form][] = [
  [12, 'PoolFailed', 'MCP:u32'],
  [23, 'Maxpipes', 'CLP:u32'],
  [24, 'PipesUsed', 'MGP:u32'],
  [40, 'SslCacheLookups', 'MCP:u32'],
  [41, 'SslCacheMisses', 'MCP:u32'],
  [48, 'Run_queue', 'MGP:u32'],
  [54, 'Unstoppable Jobs', 'MGP:u32'],
  [59, 'BusyPolling', 'MGP:u32'],
  [64, 'DebugCommandsIssued', 'MGP:u32'],
  [75, 'Niced_tasks', 'MGP:u32'],
  [78, 'BlockedTrafficWarnings', 'MGP:u32'],
];

const sumOf = <T>(items: Iterable<T>, read: (item: T) => number): number =>
  [...items].reduce((total, item) => total + read(item), 0);

/** Rates that would cost a request something to keep. Each is taken over the time since an earlier reading. */
class Samples {
  bytesPerSecond = 0;
  idlePercent = 100;
  private at = 0;
  private bytes = 0;
  private loop = { idle: 0, active: 0, utilization: 0 };

  take(bytes: number): this {
    const elapsed = performance.now() - this.at;
    if (elapsed < SAMPLE_TIME) return this;
    const { utilization } = performance.eventLoopUtilization(this.loop);
    this.bytesPerSecond = Math.round((1000 * Math.max(bytes - this.bytes, 0)) / elapsed);
    this.idlePercent = Math.round(100 * (1 - utilization));
    this.at += elapsed;
    this.bytes = bytes;
    this.loop = performance.eventLoopUtilization();
    return this;
  }
}

function ofResources({ shared, driver }: Engine, host: CliHost): Figure[] {
  const { heapTotal, heapUsed } = process.memoryUsage();
  const files = Number(
    /^Max open files +(\d+)/m.exec(readKernelFile('/proc/self/limits'))?.[1] ?? 0,
  );
  const limit = finite(host.memoryLimit()) ?? 0;
  const { splicedBytes } = driver.tallies;
  return [
    [9, 'Memmax_MB', 'CLP:u32', 'The limit on memory in MiB, or 0', Math.floor(limit / MIB)],
    [10, 'PoolAlloc_MB', 'MGP:u32', "The heap's size in MiB", Math.floor(heapTotal / MIB)],
    [11, 'PoolUsed_MB', 'MGP:u32', 'How much of it is in use', Math.floor(heapUsed / MIB)],
    [13, 'Ulimit-n', 'CLP:u32', 'The limit on descriptors', files],
    [14, 'Maxsock', 'CLP:u32', 'The same limit', files],
    [
      16,
      'Hard_maxconn',
      'CLP:u32',
      'The configured Maxconn, or 0',
      host.haproxy()?.global.settings.maxConnections ?? 0,
    ],
    [25, 'PipesFree', 'MGP:u32', '1 once the pipe for splicing is made', Number(splicedBytes > 0)],
    [62, 'TotalSplicedBytesOut', 'MGP:u64', 'Bytes sent by splicing', splicedBytes],
    [67, 'Memmax_bytes', 'CLP:u32', 'The limit on memory, or 0', limit],
    [68, 'PoolAlloc_bytes', 'MGP:u64', "The heap's size", heapTotal],
    [69, 'PoolUsed_bytes', 'MGP:u64', 'How much of it is in use', heapUsed],
    [
      73,
      'MaxconnReached',
      'MCP:u32',
      'Clients that have waited at Maxconn',
      driver.tallies.heldBack,
    ],
    [77, 'CumStreams', 'MGP:u64', 'Streams begun', shared.streams],
  ];
}

function ofTls({ driver, listeners, clock, shared }: Engine): Figure[] {
  const { maxConnections, maxRate } = shared.tlsBudget.limits;
  const { clientHandshakes: clients, serverHandshakes: servers } = driver.tallies;
  const now = (rate: Rate): number => rate.read(clock.now);
  const open = sumOf(listeners.ports.all(), ({ bind, connections }) =>
    bind.tls === null ? 0 : connections.size,
  );
  const reuse = Math.round((100 * clients.resumed) / Math.max(clients.total, 1));
  return [
    [
      20,
      'MaxSslConns',
      'MMP:u32',
      'The limit on TLS connections, or 0',
      finite(maxConnections) ?? 0,
    ],
    [33, 'SslRateLimit', 'CLP:u32', 'The limit on handshakes a second, or 0', finite(maxRate) ?? 0],
    [21, 'CurrSslConns', 'MGP:u32', 'Client connections now open on binds with TLS', open],
    [
      22,
      'CumSslConns',
      'MCP:u32',
      'TLS handshakes with clients and servers',
      clients.total + servers.total,
    ],
    [32, 'SslRate', 'MRP:u32', 'Handshakes with clients in the last second', now(clients.rate)],
    [34, 'MaxSslRate', 'MMP:u32', 'The highest of that', clients.rate.max],
    [
      35,
      'SslFrontendKeyRate',
      'MGP:u32',
      'Those of them that were not resumed',
      now(clients.fullRate),
    ],
    [36, 'SslFrontendMaxKeyRate', 'MMP:u32', 'The highest of that', clients.fullRate.max],
    [
      37,
      'SslFrontendSessionReuse_pct',
      'MGP:u32',
      "The share of clients' handshakes that were resumed",
      reuse,
    ],
    [
      38,
      'SslBackendKeyRate',
      'MRP:u32',
      'Full handshakes with servers in the last second',
      now(servers.fullRate),
    ],
    [39, 'SslBackendMaxKeyRate', 'MMP:u32', 'The highest of that', servers.fullRate.max],
  ];
}

function ofCompression({ shared, clock }: Engine, host: CliHost): Figure[] {
  const { input, output, memory } = shared.part('compression', () => new Budget(clock));
  const caps = host.haproxy()?.global.features.compression as Compression | undefined;
  return [
    [
      42,
      'CompressBpsIn',
      'MRP:u32',
      'Bytes into compression in the last second',
      Math.round(input.read()),
    ],
    [43, 'CompressBpsOut', 'MRP:u32', 'Bytes out of it', Math.round(output.read())],
    [
      44,
      'CompressBpsRateLim',
      'CLP:u32',
      'The limit on those going in, or 0',
      1024 * (caps?.maxKibPerSecond ?? 0),
    ],
    [45, 'ZlibMemUsage', 'MGP:u32', 'Bytes that encoders now hold', memory],
    [46, 'MaxZlibMemUsage', 'CLP:u32', 'The limit on that, or 0', MIB * (caps?.maxMemoryMib ?? 0)],
  ];
}

function ofTraffic({ shared, listeners, clock, driver, resolvers }: Engine): Figure[] {
  const counters = [...listeners.serving.values()].map(({ listener }) => listener.counters);
  const rate = sumOf(counters, ({ connectionRate }) => connectionRate.read(clock.now));
  const peak = counters.reduce((most, { connectionRate }) => Math.max(most, connectionRate.max), 0);
  const sent = sumOf(counters, ({ bytesSent }) => bytesSent);
  const samples = shared.part('samples of show info', () => new Samples()).take(sent);
  const nameservers = [...resolvers.running.values()].flatMap((resolver) => resolver.nameservers);
  const failures = sumOf(
    nameservers,
    ({ counters: { any_err, nx, timeout, refused, other } }) =>
      any_err + nx + timeout + refused + other,
  );
  return [
    [28, 'MaxConnRate', 'MMP:u32', 'The most connections in a second on one listener', peak],
    [29, 'SessRate', 'MRP:u32', 'The same as ConnRate', rate],
    [31, 'MaxSessRate', 'MRP:u32', 'The same as MaxConnRate', peak],
    [
      49,
      'Idle_pct',
      'MaP:u32',
      'The share of time spent idle since an earlier reading',
      samples.idlePercent,
    ],
    [60, 'FailedResolutions', 'MGP:u32', 'DNS queries that gave no answer', failures],
    [
      63,
      'BytesOutRate',
      'MRP:u64',
      'Bytes sent in a second, since an earlier reading',
      samples.bytesPerSecond,
    ],
    [
      65,
      'CumRecvLogs',
      'MCP:u32',
      'Lines that log forwarders have received',
      driver.tallies.receivedLogs,
    ],
    [
      76,
      'CurrStreams',
      'MGP:u64',
      'Streams in flight',
      sumOf(counters, ({ activeStreams }) => activeStreams),
    ],
  ];
}

function ofJobs({ shared, listeners, peerGroups, driver }: Engine, host: CliHost): Figure[] {
  const groups = [...peerGroups.running.values()];
  const peers = groups.flatMap((group) => [...group.peers.values()]);
  const connected = sumOf(peers, ({ session }) => Number(session !== null));
  const active =
    connected + sumOf(peers, ({ session, call }) => Number(session === null && call !== null));
  const binds = sumOf(listeners.serving.keys(), (name) => listeners.addresses(name).length);
  const sockets =
    binds + host.sockets.size + sumOf(groups, ({ listening }) => Number(listening !== null));
  const jobs = 1 + sockets + shared.connections + host.clients + active;
  return [
    [47, 'Tasks', 'MGP:u32', 'Connected sockets of every kind', driver.sockets.size],
    [
      53,
      'Jobs',
      'MGP:u32',
      'The process, its listening sockets, its clients and its active peers',
      jobs,
    ],
    [55, 'Listeners', 'MGP:u32', 'Sockets that listen for traffic, the CLI or peers', sockets],
    [56, 'ActivePeers', 'MGP:u32', 'Peers that are connected or being called', active],
    [57, 'ConnectedPeers', 'MGP:u32', 'Peers that are connected', connected],
  ];
}

export function furtherFigures(engine: Engine, host: CliHost): Figure[] {
  return [
    [
      2,
      'Release_date',
      'POS:str',
      'The release of the HAProxy whose language is read',
      RELEASE_DATE,
    ],
    [
      51,
      'description',
      'COS:str',
      'What the configuration says of the node',
      host.haproxy()?.global.process.description,
    ],
    [66, 'Build info', 'POS:str', 'The version', readManifest().version],
    [71, 'Tainted', 'SGP:str', 'Pillion has no such marks', '0'],
    [72, 'TotalWarnings', 'MCP:u32', 'Warnings since the start', engine.diagnostics.warnings],
    [74, 'BootTime_ms', 'MDP:u32', 'How long the start took', Math.round(host.bootTime)],
    [81, 'NbThreadGroups', 'CGS:u32', 'Groups of threads', 1],
    ...ABSENT.map((field): Figure => [...field, 'Pillion has no such thing', 0]),
    ...ofResources(engine, host),
    ...ofTls(engine),
    ...ofCompression(engine, host),
    ...ofTraffic(engine),
    ...ofJobs(engine, host),
  ];
}
