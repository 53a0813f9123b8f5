// The format operators that read a stream's meter: its phases, and its bytes on the servers' side.
import type { Exchange } from '../../stream/exchange.js';
import { plain, type Operator, type Operators, type Read } from './operator.js';

/** The clock's time, and -1 or undefined if the stream has not come so far. */
type Moment = (stream: Exchange) => number | undefined;

/** The request's end goes out as soon as it has come and there is a connection. */
function requestSentAt({ attempt, meter }: Exchange): number | undefined {
  const moments = [attempt?.connectedAt ?? -1, meter?.requestEndedAt ?? -1];
  return moments.includes(-1) ? undefined : Math.max(...moments);
}

const MOMENTS = new Map<string, Moment>([
  ['DS_RX_BEG', ({ startedAt }) => startedAt],
  ['DS_RX_END', ({ meter }) => meter?.requestEndedAt],
  ['US_TX_BEG', ({ attempt }) => attempt?.connectedAt],
  ['US_TX_END', requestSentAt],
  ['US_RX_BEG', ({ attempt }) => attempt?.respondedAt],
  ['US_RX_END', ({ meter }) => meter?.serverEndedAt],
  ['DS_TX_BEG', ({ meter }) => meter?.headSentAt],
  ['DS_TX_END', ({ response, clock }) => (response === null ? undefined : clock.now)],
]);

const UNITS_IN_A_MILLISECOND = new Map([
  ['ms', 1],
  ['us', 1e3],
  ['ns', 1e6],
]);

function momentNamed(name: string): Moment {
  const moment = MOMENTS.get(name);
  if (moment === undefined) throw new Error(`the time point "${name}" is not supported`);
  return moment;
}

function between(start: string, end: string, unit = 'ms'): Read {
  const [startOf, endOf] = [start, end].map(momentNamed);
  const scale = UNITS_IN_A_MILLISECOND.get(unit);
  if (scale === undefined) throw new Error('the precision must be ms, us or ns');
  return (stream) => {
    const from = startOf(stream) ?? -1;
    const to = endOf(stream) ?? -1;
    if (stream.mode !== 'http' || from < 0 || to < from) return undefined;
    return Math.floor((to - from) * scale);
  };
}

const commonDuration: Operator = (argument) => {
  const [start, end = '', unit] = argument.split(':');
  return between(start, end, unit);
};

export const METERED_OPERATORS: Operators = {
  COMMON_DURATION: commonDuration,
  REQUEST_DURATION: () => between('DS_RX_BEG', 'DS_RX_END'),
  REQUEST_TX_DURATION: () => between('DS_RX_BEG', 'US_TX_END'),
  UPSTREAM_WIRE_BYTES_SENT: plain(({ meter }) => meter?.sentToServers),
  UPSTREAM_WIRE_BYTES_RECEIVED: plain(({ meter }) => meter?.receivedFromServers),
};

/** Whether a text that holds formats may have one of these operators. */
export function needsMeter(formats: string): boolean {
  return Object.keys(METERED_OPERATORS).some((name) => formats.includes(`%${name}`));
}
