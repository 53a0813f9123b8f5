// Fetches of constants, of the connection, and of where the stream is going.
import { randomInt, randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { Endpoint } from '../../net/address.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import type { RuleContext } from '../context.js';
import type { Fetch, Read } from '../keyword.js';
import { parseBounded, parseHex, parseInteger, type Sample, type SampleType } from '../sample.js';

function plain(name: string, type: SampleType, summary: string, read: Read): Fetch {
  return { names: [name], args: '', type, summary, compile: () => read };
}

function constant(
  name: string,
  type: SampleType,
  parse: (text: string) => Sample | undefined,
): Fetch {
  return {
    names: [name],
    args: type === 'str' ? '[value]' : 'value',
    type,
    summary: 'A constant.',
    standalone: true,
    compile([text = '']) {
      const value = parse(text);
      if (value === undefined) throw new Error(`"${text}" is not a value for ${name}()`);
      return () => value;
    },
  };
}

/** A Unix socket has neither. */
function addressAndPort(
  name: string,
  whose: string,
  read: (context: RuleContext) => Endpoint,
): Fetch[] {
  const ifIp =
    (part: (endpoint: Endpoint) => Sample): Read =>
    (context) => {
      const endpoint = read(context);
      return endpoint.family === 'unix' ? undefined : part(endpoint);
    };
  return [
    plain(
      name,
      'ip',
      `The address ${whose}.`,
      ifIp(({ host }) => new Ip(host)),
    ),
    plain(
      `${name}_port`,
      'int',
      `The port ${whose}.`,
      ifIp(({ port }) => port),
    ),
  ];
}

const BOOLEANS = new Map([
  ['true', true],
  ['1', true],
  ['false', false],
  ['0', false],
]);

export const stateFetches: Fetch[] = [
  constant('str', 'str', (text) => text),
  constant('int', 'int', parseInteger),
  constant('bin', 'bin', parseHex),
  constant('bool', 'bool', (text) => BOOLEANS.get(text.toLowerCase())),
  constant('ipv4', 'ip', (text) => Ip.parse(text)?.toV4()),
  constant('ipv6', 'ip', (text) => Ip.parse(text)?.toV6()),
  plain('always_true', 'bool', 'True.', () => true),
  plain('always_false', 'bool', 'False.', () => false),
  ...addressAndPort('src', 'of the client', ({ source }) => source),
  ...addressAndPort(
    'fc_src',
    "of the socket's peer, whatever rules have set",
    ({ session }) => session.socket.remote,
  ),
  ...addressAndPort('dst', 'that the client connected to', ({ destination }) => destination),
  plain('fe_name', 'str', "The listener's name.", ({ listener }) => toByteString(listener.name)),
  plain('be_name', 'str', "The cluster's name, once one is chosen.", ({ cluster }) =>
    cluster ? toByteString(cluster.name) : undefined,
  ),
  {
    ...plain('srv_name', 'str', "The server's name.", ({ attempt }) =>
      attempt ? toByteString(attempt.server.name) : undefined,
    ),
    needsResponse: true,
  },
  plain('hostname', 'str', "This machine's name.", () => hostname()),
  plain('pid', 'int', 'The id of the process.', () => process.pid),
  plain('uuid', 'str', 'A random UUID.', () => randomUUID()),
  {
    names: ['rand'],
    args: '[range]',
    type: 'int',
    summary: 'A random number below the range, by default 2^32.',
    compile([range = '4294967296']) {
      const limit = parseBounded(range, 1, 2 ** 32);
      return () => randomInt(limit);
    },
  },
  {
    names: ['date'],
    args: '[offset]',
    type: 'int',
    summary: 'Seconds since 1970, plus the offset.',
    compile([offset = '0']) {
      const seconds = Number(parseInteger(offset));
      return ({ clock }) => Math.floor((clock.epoch + clock.now) / 1000) + seconds;
    },
  },
];
