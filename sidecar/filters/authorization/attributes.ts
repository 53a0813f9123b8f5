// Describes a request as Envoy's AttributeContext does.
import type { X509Certificate } from 'node:crypto';
import type { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { GrpcAuthorization } from '../../model/generated/types.js';
import type { Endpoint } from '../../net/address.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { Stream } from '../../stream/stream.js';

/** Protobuf's strings must be UTF-8. */
export function asText(bytes: string): string {
  return /[\x80-\xff]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

function peer({ family, host, port }: Endpoint, certificate?: X509Certificate): object {
  const address =
    family === 'unix'
      ? { pipe: { path: host } }
      : { socketAddress: { address: host, portValue: port } };
  if (certificate === undefined) return { address };
  const principal =
    alternativeNames(certificate, 'URI')[0] ??
    alternativeNames(certificate, 'DNS')[0] ??
    certificate.subject?.split('\n').reverse().join(',');
  return { address, principal };
}

function joined({ fields }: Headers): Record<string, string> {
  const values: Record<string, string> = Object.create(null);
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    const before = name in values ? values[name] + (name === 'cookie' ? '; ' : ',') : '';
    values[name] = before + asText(fields[i + 1]);
  }
  return values;
}

export function connectionAttributes(
  stream: Stream,
  { peerCertificate }: GrpcAuthorization,
): object {
  const { tls } = stream.session.socket;
  const proven = tls?.verified ? tls.peerCertificate : undefined;
  return {
    source: {
      ...peer(stream.source, proven),
      certificate: peerCertificate && proven ? encodeURIComponent(proven.toString()) : undefined,
    },
    destination: peer(stream.destination, tls?.ownCertificate),
    tlsSession: tls === null ? undefined : { sni: tls.sni },
  };
}

export function requestAttributes(
  stream: Stream,
  shown: Headers,
  body: Buffer,
  { rawBody }: GrpcAuthorization,
): object {
  const { method, target, pathStart, authority, version, bodyLength } =
    stream.request as RequestHead;
  const path = asText(target.slice(pathStart));
  const scheme = stream.session.socket.tls === null ? 'http' : 'https';
  const time = Math.floor(stream.clock.epoch + stream.startedAt);
  const pseudo = { ':authority': authority, ':method': method, ':path': path, ':scheme': scheme };
  return {
    request: {
      time: { seconds: Math.floor(time / 1000), nanos: (time % 1000) * 1e6 },
      http: {
        id: String(stream.id),
        method,
        headers: { ...joined(shown), ...pseudo },
        path,
        host: authority,
        scheme,
        size: bodyLength,
        protocol: version >= '2.0' ? `HTTP/${version[0]}` : `HTTP/${version}`,
        ...(rawBody ? { rawBody: body } : { body: body.toString() }),
      },
    },
  };
}
