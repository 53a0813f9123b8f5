// Fetches of why a connection was not made, with the numbers and words that log parsers know from HAProxy.
import { toByteString } from '../../net/latin1.js';
import { BAD_MAGIC } from '../../net/netscaler.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { marked, plain } from './define.js';

type Fault = readonly [id: number, name: string, text: string];

const NONE: Fault = [0, '-', 'Success'];
const SOCKET: Fault = [6, 'SOCK_ERR', 'General socket error'];
const BAD_NETSCALER_MAGIC: Fault = [
  22,
  'CIP_BAD_MAGIC',
  'Received an invalid NetScaler Client IP magic number',
];
const HANDSHAKES = {
  netscaler: {
    closed: [18, 'CIP_EMPTY', 'Connection closed while waiting for NetScaler Client IP header'],
    timeout: [20, 'CIP_TIMEOUT', 'Timeout while waiting for a NetScaler Client IP header'],
    refused: [
      23,
      'CIP_BAD_PROTO',
      'Received an unhandled protocol in the NetScaler Client IP header',
    ],
  },
  proxy: {
    closed: [11, 'PRX_EMPTY', 'Connection closed while waiting for PROXY protocol header'],
    timeout: [13, 'PRX_TIMEOUT', 'Timeout while waiting for PROXY protocol header'],
    refused: [16, 'PRX_BAD_HDR', 'Received an invalid PROXY protocol header'],
  },
  tls: {
    closed: [24, 'SSL_EMPTY', 'Connection closed during SSL handshake'],
    timeout: [26, 'SSL_TIMEOUT', 'Timeout during SSL handshake'],
    refused: [34, 'SSL_HANDSHAKE', 'SSL handshake failure'],
  },
} as const;

function clientFault({ session: { handshakeFault: fault } }: RuleContext): Fault {
  if (fault?.reason === BAD_MAGIC) return BAD_NETSCALER_MAGIC;
  return fault === null ? NONE : HANDSHAKES[fault.stage][fault.cause];
}

function serverFault({ attempt, failure }: RuleContext): Fault | undefined {
  if (attempt === null) return undefined;
  if (failure?.kind === 'tls_failed') return HANDSHAKES.tls.refused;
  return failure?.kind === 'connect_failed' ? SOCKET : NONE;
}

function family(
  name: string,
  peer: string,
  read: (context: RuleContext) => Fault | undefined,
): Fetch[] {
  const why = `why the connection with the ${peer} was not made`;
  return [
    plain(name, 'int', `A number for ${why}, or 0.`, (context) => read(context)?.[0]),
    plain(`${name}_name`, 'str', `A code for ${why}.`, (context) => read(context)?.[1]),
    plain(`${name}_str`, 'str', `Words for ${why}.`, (context) => read(context)?.[2]),
  ];
}

export const faultFetches: Fetch[] = [
  ...family('fc_err', 'client', clientFault),
  plain(
    'ssl_fc_err_str',
    'str',
    "What was wrong with the client's handshake, for a log.",
    ({ session: { handshakeFault: fault } }) =>
      fault?.stage === 'tls' && fault.reason !== null ? toByteString(fault.reason) : undefined,
  ),
  ...marked({ needsResponse: true }, [
    ...family('bc_err', 'server', serverFault),
    plain('ssl_bc_err_str', 'str', "What was wrong with the server's handshake.", ({ failure }) =>
      failure?.kind === 'tls_failed' ? toByteString(failure.detail) : undefined,
    ),
  ]),
];
