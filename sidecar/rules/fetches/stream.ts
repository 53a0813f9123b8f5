// Fetches of the stream itself: its timeouts, its timers, and what has happened to it.
import { toByteString } from '../../net/latin1.js';
import type { RuleContext, RulePlace, TimeoutName } from '../context.js';
import { readyAt, terminationState, TIMERS } from '../formats/timeline.js';
import type { Fetch } from '../keyword.js';
import type { AttemptView } from '../views.js';
import { dateIn, marked, plain } from './define.js';

type Time = (context: RuleContext) => number | undefined;

function timeout(name: string, what: string, read: Time): Fetch {
  return plain(name, 'int', `${what}, in milliseconds; 0 for none.`, (context) => {
    const milliseconds = read(context);
    return milliseconds === Infinity ? 0 : milliseconds;
  });
}

const LISTENER_TIMEOUTS = ['client', 'tarpit'] as const;
const CLUSTER_TIMEOUTS = ['connect', 'server', 'tunnel', 'tarpit'] as const;

const timeouts: Fetch[] = [
  ...LISTENER_TIMEOUTS.map((name) =>
    timeout(
      `fe_${name}_timeout`,
      `The listener's ${name} timeout`,
      ({ listener }) => listener.settings[`${name}Timeout`],
    ),
  ),
  ...CLUSTER_TIMEOUTS.map((name) =>
    timeout(
      `be_${name}_timeout`,
      `The cluster's ${name} timeout`,
      ({ cluster }) => cluster?.settings[`${name}Timeout`],
    ),
  ),
  ...[...new Set<TimeoutName>([...LISTENER_TIMEOUTS, ...CLUSTER_TIMEOUTS])].map((name) =>
    timeout(`cur_${name}_timeout`, `The ${name} timeout in force`, (context) =>
      context.timeout(name),
    ),
  ),
];

/** Each is the log format's timer of that alias. */
const TIMER_NAMES: readonly [name: string, alias: string, what: string][] = [
  ['fc.timer.handshake', 'Th', 'from accepting the connection until it was ready'],
  ['req.timer.idle', 'Ti', 'that the connection was idle before the request'],
  ['req.timer.hdr', 'TR', "from the request's first byte to the end of its head"],
  ['req.timer.tq', 'Tq', "from `accept_date` to the end of the request's head"],
  ['req.timer.queue', 'Tw', 'spent waiting for a server to be free'],
  ['bc.timer.connect', 'Tc', 'to connect to a server, with retries'],
  ['res.timer.hdr', 'Tr', "from connecting to the end of the response's head"],
  ['res.timer.data', 'Td', "since the response's head, or in TCP since connecting"],
  ['txn.timer.total', 'Ta', "since the request's first byte"],
  ['txn.timer.user', 'Tu', 'since `accept_date`, less the idle time'],
  ['fc.timer.total', 'Tt', 'since `accept_date`'],
];

function date(name: string, when: string, read: (context: RuleContext) => number): Fetch {
  return {
    names: [name],
    args: '[unit]',
    type: 'int',
    summary: `When ${when}, in \`s\` (the default), \`ms\` or \`us\` since 1970.`,
    compile([unit]) {
      const inUnits = dateIn(unit);
      return (context) => inUnits(context.clock.epoch + read(context));
    },
  };
}

const timers: Fetch[] = [
  date('accept_date', 'the connection was accepted, or its last stream ended', readyAt),
  date('request_date', "the request's first byte came", ({ startedAt }) => startedAt),
  ...TIMER_NAMES.map(([name, alias, what]) =>
    plain(name, 'int', `Milliseconds ${what}; -1 if it did not come to that.`, TIMERS[alias]),
  ),
];

function redispatched(attempt: AttemptView | null): boolean {
  if (attempt === null || attempt.previous === null) return false;
  return attempt.server !== attempt.previous.server || redispatched(attempt.previous);
}

function describe(place: RulePlace | null): string | undefined {
  return place === null ? undefined : `${toByteString(place.file)}:${place.line}`;
}

export const streamFetches: Fetch[] = [
  timeout('be_queue_timeout', "The cluster's queue timeout", ({ cluster }) =>
    cluster === null
      ? undefined
      : (cluster.settings.queue.timeout ?? cluster.settings.connectTimeout),
  ),
  timeout('cur_queue_timeout', 'The queue timeout in force', (context) => context.timeout('queue')),
  plain(
    'bc_be_queue',
    'int',
    "How many streams were ahead of it in its cluster's queue.",
    ({ queued }) => queued?.atCluster ?? 0,
  ),
  plain(
    'bc_srv_queue',
    'int',
    "How many streams were ahead of it in its server's queue.",
    ({ queued }) => queued?.atServer ?? 0,
  ),
  ...timeouts,
  ...timers,
  plain('wait_end', 'bool', 'The time to inspect content is over.', (context) => {
    context.wantsMore = true;
    return !context.mayWait;
  }),
  plain(
    'last_rule_file',
    'str',
    'The file, or the resource and field, of the last rule that ended a rule set.',
    ({ state }) => (state.lastRule === null ? undefined : toByteString(state.lastRule.file)),
  ),
  plain('last_entity', 'str', 'That file and line, joined by a colon.', ({ state }) =>
    describe(state.lastRule),
  ),
  plain(
    'waiting_entity',
    'str',
    'The same of the rule that waits, or did at the end.',
    ({ state }) => describe(state.waits ? state.waitingRule : null),
  ),
  plain('last_rule_line', 'int', 'The line of that rule.', ({ state }) => state.lastRule?.line),
  plain(
    'unique-id',
    'str',
    "The identifier that the listener's format gives the stream.",
    ({ uniqueId }) => uniqueId,
  ),
  plain('txn.id32', 'int', "The stream's number, modulo 2^32.", ({ id }) => id >>> 0),
  plain(
    'txn.sess_term_state',
    'str',
    'The two letters of the termination state, so far.',
    terminationState,
  ),
  plain(
    'req.bytes_in bytes_in',
    'int',
    'Bytes from the client so far.',
    ({ bytesReceived }) => bytesReceived,
  ),
  plain(
    'res.bytes_out bytes_out',
    'int',
    'Bytes to the client so far.',
    ({ bytesSent }) => bytesSent,
  ),
  ...marked({ needsResponse: true }, [
    plain('txn.conn_retries', 'int', 'Attempts after the first.', ({ attempt }) =>
      attempt === null ? undefined : attempt.number - 1,
    ),
    plain('txn.redispatched', 'bool', 'A retry went to another server.', ({ attempt }) =>
      redispatched(attempt),
    ),
  ]),
];
