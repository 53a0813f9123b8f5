// Fetches of the stream itself: its timeouts, its timers, and what has happened to it.
import { toByteString } from '../../net/latin1.js';
import type { RuleContext, TimeoutName } from '../context.js';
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

function firstOf(attempt: AttemptView): AttemptView {
  return attempt.previous === null ? attempt : firstOf(attempt.previous);
}

const ready: Time = ({ session }) => session.idleSince;
const started: Time = ({ startedAt }) => startedAt;
const opened: Time = ({ request, openedAt }) => (request === null ? undefined : openedAt);
const dialled: Time = ({ attempt }) => (attempt === null ? undefined : firstOf(attempt).startedAt);
const connected: Time = ({ attempt }) => attempt?.connectedAt;
const responded: Time = ({ attempt }) => attempt?.respondedAt;
const relaying: Time = (context) => (context.mode === 'tcp' ? connected : responded)(context);
const now: Time = ({ clock }) => clock.now;

function timer(names: string, what: string, from: Time, to: Time): Fetch {
  return plain(names, 'int', `Milliseconds ${what}; -1 if it did not come to that.`, (context) => {
    const start = from(context) ?? -1;
    const end = to(context) ?? -1;
    // A pipelined request can begin before the one ahead of it has ended.
    return start < 0 || end < 0 ? -1 : Math.max(0, Math.floor(end - start));
  });
}

function date(name: string, when: string, read: Time): Fetch {
  return {
    names: [name],
    args: '[unit]',
    type: 'int',
    summary: `When ${when}, in \`s\` (the default), \`ms\` or \`us\` since 1970.`,
    compile([unit]) {
      const inUnits = dateIn(unit);
      return (context) => inUnits(context.clock.epoch + (read(context) as number));
    },
  };
}

const timers: Fetch[] = [
  date('accept_date', 'the connection was accepted, or its last stream ended', ready),
  date('request_date', "the request's first byte came", started),
  timer('req.timer.idle', 'that the connection was idle before the request', ready, started),
  timer('req.timer.hdr', "from the request's first byte to the end of its head", started, opened),
  timer('req.timer.tq', "from `accept_date` to the end of the request's head", ready, opened),
  timer('bc.timer.connect', 'to connect to a server, with retries', dialled, connected),
  timer('res.timer.hdr', "from connecting to the end of the response's head", connected, responded),
  timer('res.timer.data', "since the response's head; in TCP, since connecting", relaying, now),
  timer('txn.timer.total txn.timer.user', "since the request's first byte", started, now),
  timer('fc.timer.total', 'since `accept_date`', ready, now),
];

function redispatched(attempt: AttemptView | null): boolean {
  if (attempt === null || attempt.previous === null) return false;
  return attempt.server !== attempt.previous.server || redispatched(attempt.previous);
}

/** Who ended the stream, and in which phase: Request, Tarpit, Connect, Headers or Data. */
export function terminationState({ failure, attempt, mode, ownResponse }: RuleContext): string {
  if (failure === null && !ownResponse) return '--';
  if (failure?.kind === 'tarpitted') return 'PT';
  const flag = failure?.flag ?? 'L';
  if (attempt === null) return flag + (flag === 'S' ? 'C' : 'R');
  if (attempt.connectedAt < 0) return `${flag}C`;
  return flag + (mode === 'http' && (attempt.respondedAt < 0 || ownResponse) ? 'H' : 'D');
}

export const streamFetches: Fetch[] = [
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
