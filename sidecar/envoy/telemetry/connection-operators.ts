// The format operators for the addresses and the TLS of a stream's two connections.
import type { X509Certificate } from 'node:crypto';
import { FORWARDED_CLIENT } from '../../filters/forwarding/client.js';
import { formatAddress, ipEndpoint, type Address } from '../../net/address.js';
import { Ip } from '../../net/ip.js';
import { toByteString } from '../../net/latin1.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { rfc2253Name } from '../../net/tls/names.js';
import type { Exchange } from '../../stream/exchange.js';
import { passesThrough } from '../../stream/subpools.js';
import { compileTime, plain, type Operator, type Operators } from './operator.js';

type Locate = (stream: Exchange) => Address | undefined;
type TlsOf = (stream: Exchange) => TlsInfo | null | undefined;

export function addressText(address: Address | undefined): string | undefined {
  if (address?.family === 'unix') return address.host.replace('\0', '@') || undefined;
  return address && formatAddress(address);
}

/** A client that x-forwarded-for names has no port. */
function clientOf(stream: Exchange): Address {
  const named = stream.ruleState?.get(FORWARDED_CLIENT);
  return named === undefined ? stream.source : ipEndpoint(named.toString(), 0);
}

export function serverOf(stream: Exchange): Address | undefined {
  const { attempt } = stream;
  if (attempt === null) return undefined;
  if (passesThrough(stream, attempt.server)) return stream.destination;
  return attempt.server.pool.target.endpoints[0] ?? attempt.server.target;
}

function withoutPort(locate: Locate): Operator {
  return (prefix) => {
    if (prefix === '') return (stream) => locate(stream)?.host;
    const bits = Number(prefix);
    if (!/^\d+$/.test(prefix) || bits > 128) throw new Error('needs a length from 0 to 128');
    return (stream) => {
      const ip = Ip.parse(locate(stream)?.host ?? '');
      if (ip === undefined) return undefined;
      const kept = Math.min(bits, 8 * ip.bytes.length);
      return `${ip.and(Ip.mask(kept, ip.bytes.length)).toString()}/${kept}`;
    };
  };
}

function addressOperators(prefix: string, locate: Locate): Operators {
  return {
    [`${prefix}_ADDRESS`]: plain((stream) => addressText(locate(stream))),
    [`${prefix}_ADDRESS_WITHOUT_PORT`]: withoutPort(locate),
    [`${prefix}_PORT`]: plain((stream) => {
      const address = locate(stream);
      return address?.family === 'unix' ? undefined : address?.port;
    }),
  };
}

function distinguishedName(lines: string | undefined): string {
  return toByteString(rfc2253Name(lines));
}

function hex(digits: string): string {
  return digits.replaceAll(':', '').toLowerCase();
}

function certificateOperators(
  prefix: string,
  certificateOf: (stream: Exchange) => X509Certificate | undefined,
): Operators {
  const field = (read: (certificate: X509Certificate) => string): Operator => {
    // A connection's requests share its certificate, which is slow to read.
    const known = new WeakMap<X509Certificate, string>();
    return plain((stream) => {
      const certificate = certificateOf(stream);
      if (certificate === undefined) return undefined;
      if (!known.has(certificate)) known.set(certificate, read(certificate));
      return known.get(certificate) || undefined;
    });
  };
  const names = (type: string): Operator => field((one) => alternativeNames(one, type).join(','));
  const date = (key: 'validFrom' | 'validTo'): Operator => {
    return (format) => {
      const write = compileTime(format);
      return field((one) => write(Date.parse(one[key])))('');
    };
  };
  return {
    [`${prefix}_URI_SAN`]: names('URI'),
    [`${prefix}_DNS_SAN`]: names('DNS'),
    [`${prefix}_IP_SAN`]: names('IP Address'),
    [`${prefix}_EMAIL_SAN`]: names('email'),
    [`${prefix}_SUBJECT`]: field((one) => distinguishedName(one.subject)),
    [`${prefix}_ISSUER`]: field((one) => distinguishedName(one.issuer)),
    [`${prefix}_SERIAL`]: field((one) => hex(one.serialNumber)),
    [`${prefix}_FINGERPRINT_256`]: field((one) => hex(one.fingerprint256)),
    [`${prefix}_FINGERPRINT_1`]: field((one) => hex(one.fingerprint)),
    [`${prefix}_CERT`]: field((one) => encodeURIComponent(one.toString())),
    [`${prefix}_CERT_V_START`]: date('validFrom'),
    [`${prefix}_CERT_V_END`]: date('validTo'),
  };
}

function tlsOperators(side: string, tlsOf: TlsOf): Operators {
  return {
    [`${side}_TLS_VERSION`]: plain((stream) => tlsOf(stream)?.version),
    [`${side}_TLS_CIPHER`]: plain((stream) => tlsOf(stream)?.cipher),
    ...certificateOperators(`${side}_PEER`, (stream) => tlsOf(stream)?.peerCertificate),
    ...certificateOperators(`${side}_LOCAL`, (stream) => tlsOf(stream)?.ownCertificate),
  };
}

function serverNameOf({ session }: Exchange): string | undefined {
  const handover = session.handover as { greeting: { serverName: string } | null } | null;
  const name = session.socket.tls?.sni ?? session.passedHello?.serverName;
  return name || handover?.greeting?.serverName || undefined;
}

const requestedServerName: Operator = (argument) => {
  const [order] = argument.split(':');
  const hostOf = ({ request }: Exchange): string | undefined => request?.authority || undefined;
  if (order === 'SNI_FIRST') return (stream) => serverNameOf(stream) ?? hostOf(stream);
  if (order === 'HOST_FIRST') return (stream) => hostOf(stream) ?? serverNameOf(stream);
  return serverNameOf;
};

export const CONNECTION_OPERATORS: Operators = {
  ...addressOperators('DOWNSTREAM_REMOTE', clientOf),
  ...addressOperators('DOWNSTREAM_DIRECT_REMOTE', ({ session }) => session.socket.remote),
  ...addressOperators('DOWNSTREAM_LOCAL', ({ destination }) => destination),
  ...addressOperators('DOWNSTREAM_DIRECT_LOCAL', ({ session }) => session.socket.local),
  ...addressOperators('UPSTREAM_REMOTE', (one) => one.attempt?.socket?.remote ?? serverOf(one)),
  ...addressOperators('UPSTREAM_LOCAL', ({ attempt }) => attempt?.socket?.local),
  ...tlsOperators('DOWNSTREAM', ({ session }) => session.socket.tls),
  ...tlsOperators('UPSTREAM', ({ attempt }) => attempt?.socket?.tls),
  UPSTREAM_HOST: plain((stream) => addressText(stream.attempt?.socket?.remote ?? serverOf(stream))),
  UPSTREAM_HOST_NAME: plain((stream) => addressText(serverOf(stream))),
  UPSTREAM_HOST_NAME_WITHOUT_PORT: withoutPort(serverOf),
  REQUESTED_SERVER_NAME: requestedServerName,
};
