// Fetches of what went wrong with the connection of a client or of a server.
import type { Failure } from '../../http/failure.js';
import type { HandshakeFault } from '../../http/session.js';
import { toByteString } from '../../net/latin1.js';
import { BAD_MAGIC } from '../../net/netscaler.js';
import { NO_HEADER, UNKNOWN_PROTOCOL } from '../../net/proxy-protocol.js';
import { ASKED_FOR, NOT_FOR_NAME } from '../../net/tls/errors.js';
import type { RuleContext } from '../context.js';
import type { Fetch } from '../keyword.js';
import { marked, plain } from './define.js';
import { faultNamed, FAULTS_OF_SYSTEM, type Fault, type FaultName } from './fault-codes.js';

const ISSUER_NOT_FOUND = 20;
const LEAF_NOT_VERIFIED = 21;

const OF_REASON: Record<string, FaultName | undefined> = {
  [BAD_MAGIC]: 'CIP_BAD_MAGIC',
  [NO_HEADER]: 'PRX_NOT_HDR',
  [UNKNOWN_PROTOCOL]: 'PRX_BAD_PROTO',
};

function tlsFault({ cause, certificateFault }: HandshakeFault): FaultName {
  if (certificateFault) return certificateFault.depth === 0 ? 'SSL_CRT_FAIL' : 'SSL_CA_FAIL';
  if (cause === 'timeout') return 'SSL_TIMEOUT';
  return cause === 'closed' ? 'SSL_EMPTY' : 'SSL_HANDSHAKE';
}

function handshakeFaultName(fault: HandshakeFault): FaultName {
  const { stage, cause, reason } = fault;
  if (stage === 'tls') return tlsFault(fault);
  const prefix = stage === 'proxy' ? 'PRX' : 'CIP';
  if (cause === 'timeout') return `${prefix}_TIMEOUT`;
  if (cause === 'reset') return `${prefix}_ABORT`;
  if (cause === 'closed') return reason === null ? `${prefix}_EMPTY` : `${prefix}_TRUNCATED`;
  return OF_REASON[reason ?? ''] ?? (stage === 'proxy' ? 'PRX_BAD_HDR' : 'CIP_BAD_PROTO');
}

/** The system's code, where a failure's detail has one. */
function systemFault({ detail }: Failure): FaultName | undefined {
  return FAULTS_OF_SYSTEM[/\bE[A-Z]{4,}\b/.exec(detail)?.[0] ?? ''];
}

export function clientFault({ session: { handshakeFault }, failure }: RuleContext): Fault {
  if (handshakeFault !== null) return faultNamed(handshakeFaultName(handshakeFault));
  return faultNamed((failure?.kind === 'client_aborted' && systemFault(failure)) || '-');
}

function serverFaultName(failure: Failure): FaultName {
  const { kind, detail } = failure;
  if (kind === 'server_closed') return systemFault(failure) ?? '-';
  if (kind === 'tls_failed') {
    if (detail.endsWith(ASKED_FOR)) return 'SSL_MISMATCH_SNI';
    return detail.includes(NOT_FOR_NAME) ? 'SSL_MISMATCH' : 'SSL_HANDSHAKE';
  }
  if (kind !== 'connect_failed') return '-';
  if (detail.startsWith('the SOCKS4 proxy refused')) return 'SOCKS4_DENY';
  if (detail.startsWith('the SOCKS4 proxy')) return 'SOCKS4_RECV';
  return systemFault(failure) ?? 'SOCK_ERR';
}

function serverFault({ attempt, failure }: RuleContext): Fault | undefined {
  if (attempt === null) return undefined;
  const name = failure === null ? '-' : serverFaultName(failure);
  // A connection that was given up has neither succeeded nor failed.
  return name === '-' && attempt.connectedAt < 0 ? undefined : faultNamed(name);
}

function family(
  name: string,
  peer: string,
  read: (context: RuleContext) => Fault | undefined,
): Fetch[] {
  const what = `what went wrong with the ${peer}'s connection`;
  return [
    plain(name, 'int', `A number for ${what}, or 0.`, (context) => read(context)?.id),
    plain(`${name}_name`, 'str', `A code for ${what}.`, (context) => read(context)?.name),
    plain(`${name}_str`, 'str', `Words for ${what}.`, (context) => read(context)?.text),
  ];
}

/** Undefined for a connection without TLS. */
function ofHandshake(
  failed: (fault: HandshakeFault) => number,
  succeeded: (fault: HandshakeFault['certificateFault']) => number,
): (context: RuleContext) => number | undefined {
  return ({ session: { handshakeFault: fault, socket } }) => {
    if (fault?.stage === 'tls') return failed(fault);
    return socket.tls === null ? undefined : succeeded(socket.tls.fault);
  };
}

/** Node tells of the last fault that OpenSSL found, and a leaf with no known issuer has two. */
function firstOf(code: number): number {
  return code === LEAF_NOT_VERIFIED ? ISSUER_NOT_FOUND : code;
}

function ofCertificate(
  name: string,
  summary: string,
  read: (fault: HandshakeFault['certificateFault']) => number,
): Fetch {
  return plain(
    name,
    'int',
    summary,
    ofHandshake((fault) => read(fault.certificateFault), read),
  );
}

export const faultFetches: Fetch[] = [
  ...family('fc_err', 'client', clientFault),
  ofCertificate(
    'ssl_c_err',
    "OpenSSL's code for what is wrong with the client's own certificate, or 0.",
    (fault) => (fault?.depth === 0 ? firstOf(fault.code) : 0),
  ),
  ofCertificate('ssl_c_ca_err', 'The same, if the fault is further up its chain.', (fault) =>
    fault?.depth ? fault.code : 0,
  ),
  ofCertificate(
    'ssl_c_ca_err_depth',
    'How many authorities the client sent, and at least 1, if the fault is further up its chain; else 0.',
    (fault) => fault?.depth ?? 0,
  ),
  plain(
    'ssl_fc_err',
    'int',
    "OpenSSL's number for what was wrong with the client's handshake, or 0.",
    ofHandshake(
      ({ openSslError }) => parseInt(openSslError?.split(':')[1] ?? '0', 16),
      () => 0,
    ),
  ),
  plain(
    'ssl_fc_err_str',
    'str',
    "What was wrong with the client's handshake: in OpenSSL's words, if it has some for that.",
    ({ session: { handshakeFault: fault } }) => {
      if (fault?.stage !== 'tls' || fault.cause !== 'refused') return undefined;
      return toByteString(fault.openSslError ?? fault.reason ?? '');
    },
  ),
  ...marked({ needsResponse: true }, [
    ...family('bc_err', 'server', serverFault),
    plain('ssl_bc_err_str', 'str', "What was wrong with the server's handshake.", ({ failure }) =>
      failure?.kind === 'tls_failed' ? toByteString(failure.detail) : undefined,
    ),
  ]),
];
