// Fetches of listeners, clusters and servers: the stream's own, or any by name.
import { toByteString } from '../../net/latin1.js';
import type { RuleContext } from '../context.js';
import { convertersOn, type Converter, type Fetch } from '../keyword.js';
import { toText, type Sample, type SampleType } from '../sample.js';
import type { ClusterView, ListenerView, ServerView } from '../views.js';
import { fromBytes, isUncounted, marked, plain } from './define.js';

/** Names are looked up at each use, since what they name may come and go. '' is the stream's own. */
type Find<T> = (name: string, context: RuleContext) => T | undefined;

const findListener: Find<ListenerView> = (name, { listener }) =>
  name === '' ? listener : listener.shared.listeners.get(name)?.listener;

/** A `listen` section is a listener and a cluster of one name, and its rules run before the choice. */
const findCluster: Find<ClusterView> = (name, { cluster, listener }) =>
  name === '' && cluster !== null ? cluster : listener.shared.clusters.get(name || listener.name);

const findServer: Find<ServerView> = (name, context) => {
  const slash = name.indexOf('/');
  return findCluster(name.slice(0, Math.max(slash, 0)), context)?.servers.get(
    name.slice(slash + 1),
  );
};

function fetchesOf<T>(args: string, find: Find<T>) {
  return (
    names: string,
    type: SampleType,
    summary: string,
    read: (found: T, now: number) => Sample,
  ): Fetch => ({
    names: names.split(' '),
    args,
    type,
    summary,
    compile([given = '']) {
      const name = fromBytes(given);
      return (context) => {
        const found = find(name, context);
        return found === undefined ? undefined : read(found, context.clock.now);
      };
    },
  });
}

function freeStreams({ limit, active }: ServerView): number {
  return Math.max(0, limit - active);
}

function freeSlots(server: ServerView): number {
  return freeStreams(server) + Math.max(0, server.limits.maxQueue - (server.queue?.size ?? 0));
}

function roomOf(servers: readonly ServerView[], free: (server: ServerView) => number): number {
  const room = servers.reduce((sum, server) => sum + free(server), 0);
  return room === Infinity ? -1 : room;
}

/** Backups count only while there is nothing else. */
function servingOf({ servers }: ClusterView): ServerView[] {
  const usable = [...servers.values()].filter((server) => server.usable);
  const main = usable.filter(({ settings }) => !settings.backup);
  return main.length > 0 ? main : usable;
}

const ofListener = fetchesOf('[listener]', findListener);
const ofCluster = fetchesOf('[cluster]', findCluster);
const ofServer = fetchesOf('server', findServer);

/** A short response may have come whole before its rules run, and its stream still counts for them. */
function countingOwnStream(fetch: Fetch): Fetch {
  return {
    ...fetch,
    compile(args, site) {
      const read = fetch.compile(args, site) as (context: RuleContext) => number | undefined;
      if (site.phase !== 'response') return read;
      const name = fromBytes(args[0]);
      return (context) => {
        const { attempt } = context;
        const hasLeft = attempt?.ended && attempt.server === findServer(name, context);
        const count = read(context);
        return count !== undefined && hasLeft ? count + 1 : count;
      };
    },
  };
}

export const resourceFetches: Fetch[] = [
  plain('fe_name', 'str', "The listener's name.", ({ listener }) => toByteString(listener.name)),
  plain('fe_id', 'int', "The listener's number.", ({ listener }) => listener.settings.id),
  plain('fe_defbe', 'str', "The name of the listener's default cluster.", ({ listener }) => {
    const name = listener.settings.router.defaultCluster;
    return name === undefined ? undefined : toByteString(name);
  }),
  {
    names: ['fe_conn'],
    args: '[listener]',
    type: 'int',
    summary: "A listener's open connections. In haproxy.cfg, one that is being admitted counts.",
    compile([given = ''], { phase, asHaproxy }) {
      const name = fromBytes(given);
      return (context) => {
        const found = findListener(name, context);
        const isNew = asHaproxy && found === context.listener && isUncounted(phase, context);
        return found && found.counters.activeConnections + (isNew ? 1 : 0);
      };
    },
  },
  ofListener('fe_sess_rate', 'int', "A listener's new connections a second.", ({ counters }, now) =>
    counters.connectionRate.read(now),
  ),
  ofListener('fe_req_rate', 'int', "A listener's new streams a second.", ({ counters }, now) =>
    counters.streamRate.read(now),
  ),
  plain(
    'be_name',
    'str',
    "The cluster's name, or the listener's until one is chosen.",
    ({ cluster, listener }) => toByteString((cluster ?? listener).name),
  ),
  plain(
    'be_id',
    'int',
    "The cluster's number, or the listener's until one is chosen.",
    ({ cluster, listener }) => (cluster ?? listener).settings.id,
  ),
  ofCluster(
    'be_conn',
    'int',
    "A cluster's streams in flight.",
    ({ counters }) => counters?.activeStreams ?? 0,
  ),
  ofCluster(
    'be_sess_rate',
    'int',
    "A cluster's new streams a second.",
    ({ counters }, now) => counters?.streamRate.read(now) ?? 0,
  ),
  ofCluster(
    'nbsrv',
    'int',
    "How many of a cluster's servers can take a stream.",
    ({ usableServers }) => usableServers,
  ),
  ...marked({ needsResponse: true }, [
    plain('srv_name', 'str', "The server's name.", ({ attempt }) =>
      attempt === null ? undefined : toByteString(attempt.server.name),
    ),
    plain(
      'srv_id',
      'int',
      "The server's number in its cluster.",
      ({ attempt }) => attempt?.server.id,
    ),
  ]),
  countingOwnStream(
    ofServer(
      'srv_conn',
      'int',
      'The streams in flight to a server, named as `cluster/server` or within this cluster.',
      ({ counters }) => counters?.activeStreams ?? 0,
    ),
  ),
  ofServer(
    'srv_sess_rate',
    'int',
    'Attempts a second at a server.',
    ({ counters }, now) => counters?.streamRate.read(now) ?? 0,
  ),
  ofServer('srv_is_up', 'bool', 'A server is neither down nor in maintenance.', ({ up }) => up),
  ofServer(
    'srv_iweight',
    'int',
    "A server's weight, before any change at runtime.",
    ({ settings }) => settings.initialWeight,
  ),
  ofServer(
    'srv_uweight',
    'int',
    "A server's weight, as an operator or its agent has set it.",
    ({ settings, overrides }) => Math.ceil(settings.weight * (overrides.weight ?? 1)),
  ),
  ofServer(
    'srv_weight',
    'int',
    "A server's weight, with slow start and what its agent has said.",
    ({ weight }) => Math.ceil(weight),
  ),
  ofServer(
    'srv_queue',
    'int',
    'The streams that wait for this very server.',
    ({ queue }) => queue?.size ?? 0,
  ),
  ofServer(
    'srv_conn_free',
    'int',
    'How many more streams a server may take; -1 if it has no limit.',
    (server) => roomOf([server], freeStreams),
  ),
  ofCluster(
    'be_conn_free',
    'int',
    "How many more streams a cluster's usable servers may take; -1 if one has no limit.",
    (cluster) => roomOf(servingOf(cluster), freeStreams),
  ),
  ofCluster(
    'connslots',
    'int',
    "The same, with the room in those servers' queues; -1 if either has no limit.",
    (cluster) => roomOf(servingOf(cluster), freeSlots),
  ),
  ofCluster(
    'queue',
    'int',
    'The streams that wait in a cluster.',
    ({ queue }) => queue?.length ?? 0,
  ),
  ofCluster(
    'avg_queue',
    'int',
    'The streams that wait in a cluster, for each usable server.',
    ({ queue, usableServers }) => Math.ceil((queue?.length ?? 0) / (usableServers || 0.5)),
  ),
  plain('prio_class', 'int', "The stream's class in a queue.", ({ state }) => state.priorityClass),
  plain(
    'prio_offset',
    'int',
    "The stream's offset in a queue.",
    ({ state }) => state.priorityOffset,
  ),
  plain(
    'log.line',
    'str',
    'In the hash key of a cluster that a log sends to: the line.',
    ({ logLine }) => logLine,
  ),
];

const onName = convertersOn((sample) => fromBytes(toText(sample)));

/** Converters that look a name up in the engine. */
export const engineConverters: Converter[] = [
  onName(
    'nbsrv',
    '',
    'int',
    'How many servers of the cluster of this name can take a stream.',
    () =>
      (name, { listener }) =>
        listener.shared.clusters.get(name)?.usableServers,
  ),
  onName(
    'srv_is_up',
    '',
    'bool',
    'The server of this name is neither down nor in maintenance.',
    () => (name, context) => findServer(name, context)?.up,
  ),
  onName(
    'srv_queue',
    '',
    'int',
    'The streams that wait for the server of this name.',
    () => (name, context) => {
      const server = findServer(name, context);
      return server && (server.queue?.size ?? 0);
    },
  ),
  onName(
    'fe_exists',
    '',
    'bool',
    'There is a listener of this name.',
    () =>
      (name, { listener }) =>
        listener.shared.listeners.has(name),
  ),
];
