// Fetches of constants, of the time, of random values, and of the process.
import { randomInt, randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { lookUp } from '../../base/suggest.js';
import { isToken } from '../../http/headers.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { parseBounded, parseHex, parseInteger, type Sample, type SampleType } from '../sample.js';
import { dateIn, marked, plain } from './define.js';

function constant(
  name: string,
  type: SampleType,
  parse: (text: string) => Sample | undefined,
): Fetch {
  return {
    names: [name],
    args: name === 'str' ? '[value]' : 'value',
    type,
    summary: 'A constant.',
    compile([text = '']) {
      const value = parse(text);
      if (value === undefined) throw new Error(`"${text}" is not a value for ${name}()`);
      return () => value;
    },
  };
}

const BOOLEANS = new Map([
  ['true', true],
  ['1', true],
  ['false', false],
  ['0', false],
]);

/** RFC 9562: 48 bits of time in place of a random UUID's first, and the version after them. */
function timedUuid(): string {
  const time = Date.now().toString(16).padStart(12, '0');
  return `${time.slice(0, 8)}-${time.slice(8)}-7${randomUUID().slice(15)}`;
}

/** Where there is no stream there is no clock of an engine either. */
function now(unit: string | undefined, streamless: boolean): (context: RuleContext) => number {
  const date = dateIn(unit);
  if (!streamless) return (context) => date(context.clock.epoch + context.clock.now);
  return () => date(Date.now());
}

const ofHost: Fetch[] = [
  plain('hostname', 'str', "This machine's name.", () => toByteString(hostname())),
  plain('pid', 'int', 'The id of the process.', () => process.pid),
  {
    names: ['env'],
    args: 'name',
    type: 'str',
    summary: 'An environment variable, as it was when the rule was loaded.',
    compile([name]) {
      const text = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
      const value = text === undefined ? undefined : toByteString(text);
      return () => value;
    },
  },
];

const standalone: Fetch[] = [
  constant('str', 'str', (text) => text),
  constant('int', 'int', parseInteger),
  constant('bin', 'bin', parseHex),
  constant('bool', 'bool', (text) => BOOLEANS.get(text.toLowerCase())),
  constant('ipv4', 'ip', (text) => Ip.parse(text)?.toV4()),
  constant('ipv6', 'ip', (text) => Ip.parse(text)?.toV6()),
  constant('meth', 'str', (text) => (isToken(text) ? text : undefined)),
  plain('always_true', 'bool', 'True.', () => true),
  plain('always_false', 'bool', 'False.', () => false),
  ...marked({ local: true }, ofHost),
  plain('proc', 'int', 'Always 1, as in HAProxy.', () => 1),
  plain('thread tgroup', 'int', 'Always 0: rules run on one thread.', () => 0),
  plain('uptime', 'int', 'Seconds since the process started.', () => Math.floor(process.uptime())),
  {
    names: ['uuid'],
    args: '[version]',
    type: 'str',
    summary: 'A UUID: of version 4, which is random, or 7, which sorts by time.',
    compile: ([version = '4']) =>
      lookUp({ 4: () => randomUUID(), 7: timedUuid }, version, 'version'),
  },
  {
    names: ['rand'],
    args: '[range]',
    type: 'int',
    summary: 'A random number below the range, by default 2^32.',
    compile([range = '4294967296']) {
      const limit = parseBounded(range, 0, 2 ** 48 - 1) || 1;
      return () => randomInt(limit);
    },
  },
  {
    names: ['date'],
    args: '[offset][,unit]',
    type: 'int',
    summary: 'The time since 1970 plus the offset, both in `s` (the default), `ms` or `us`.',
    compile([offset, unit], { phase }) {
      const read = now(unit, phase === 'process');
      const added = Number(parseInteger(offset || '0'));
      return (context) => read(context) + added;
    },
  },
  {
    names: ['date_us'],
    args: '',
    type: 'int',
    summary: 'The microseconds within the current second.',
    compile(_, { phase }) {
      const read = now('us', phase === 'process');
      return (context) => read(context) % 1e6;
    },
  },
];

export const processFetches: Fetch[] = [
  ...marked({ standalone: true }, standalone),
  plain(
    'act_conn',
    'int',
    'Open connections of clients, on all listeners.',
    ({ listener }) => listener.shared.connections,
  ),
  plain(
    'stopping',
    'bool',
    'The sidecar is draining, to stop.',
    ({ listener }) => listener.shared.stopping,
  ),
];
