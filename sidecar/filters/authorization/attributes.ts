// Describes a request as Envoy's AttributeContext does.
import type { X509Certificate } from 'node:crypto';
import type { Headers } from '../../http/headers.js';
import type { RequestHead } from '../../http/message.js';
import type { ExternalAuthorization } from '../../model/generated/types.js';
import type { Endpoint } from '../../net/address.js';
import { alternativeNames } from '../../net/tls/identity.js';
import type { Stream } from '../../stream/stream.js';
import { schemeOf } from '../field-match.js';
import type { TextTest } from '../fields.js';

const CALLER = 'x-envoy-downstream-service-cluster';
/** A whole character of UTF-8, which is captured, or else one byte. */
const BEYOND_ASCII =
  /([\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3})|[\x80-\xff]/g;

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

/** As Envoy has it: each byte that is no part of a character becomes "!". */
export function sanitized(bytes: string): string {
  return /[\x80-\xff]/.test(bytes)
    ? bytes.replace(BEYOND_ASCII, (_, whole) => whole ?? '!')
    : bytes;
}

/** Each name once, with all its values. */
export function joined({ fields }: Headers, asEnvoy: boolean): Map<string, string> {
  const values = new Map<string, string>();
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i];
    const separator = name === 'cookie' && !asEnvoy ? '; ' : ',';
    const before = values.has(name) ? values.get(name) + separator : '';
    values.set(name, before + (asEnvoy ? sanitized(fields[i + 1]) : fields[i + 1]));
  }
  return values;
}

export function connectionAttributes(stream: Stream, spec: ExternalAuthorization): object {
  const { tls } = stream.session.socket;
  const { peerCertificate, tlsSession = tls !== null } = spec.grpc ?? {};
  const proven = tls?.verified ? tls.peerCertificate : undefined;
  const service = spec.asEnvoy ? stream.request?.headers.get(CALLER) : undefined;
  return {
    source: {
      ...peer(stream.source, proven),
      service: service && asText(service),
      certificate: peerCertificate && proven ? encodeURIComponent(proven.toString()) : undefined,
    },
    destination: peer(stream.destination, tls?.ownCertificate),
    tlsSession: tlsSession ? { sni: tls?.sni } : undefined,
  };
}

function headerAttributes(all: Headers, { rawHeaders, asEnvoy }: ExternalAuthorization): object {
  if (!rawHeaders) {
    const texts = [...joined(all, asEnvoy === true)].map(([name, value]) => [name, asText(value)]);
    return { headers: Object.fromEntries(texts) };
  }
  const headers: object[] = [];
  for (let i = 0; i < all.fields.length; i += 2)
    headers.push({ key: all.fields[i], rawValue: Buffer.from(all.fields[i + 1], 'latin1') });
  return { headerMap: { headers } };
}

/** `shows` tells whether a pseudo-header may be sent. */
export function requestAttributes(
  stream: Stream,
  shown: Headers,
  body: Buffer,
  spec: ExternalAuthorization,
  shows: TextTest,
): object {
  const request = stream.request as RequestHead;
  const { method, target, pathStart, authority, version, bodyLength } = request;
  const path = target.slice(pathStart);
  const ownScheme = stream.session.socket.tls === null ? 'http' : 'https';
  const scheme = spec.asEnvoy ? request.scheme || schemeOf(request) : ownScheme;
  const time = Math.floor(stream.clock.epoch + stream.startedAt);
  const pseudo = { ':authority': authority, ':path': path, ':method': method, ':scheme': scheme };
  const lines = Object.entries(pseudo).filter(([name]) => !spec.asEnvoy || shows(name));
  shown.fields.unshift(...lines.flat());
  // Envoy tells how much of the body it has read.
  const read = body.length === 0 ? 0 : Math.max(bodyLength, stream.payload('request').bytes.length);
  return {
    request: {
      time: { seconds: Math.floor(time / 1000), nanos: (time % 1000) * 1e6 },
      http: {
        id: String(stream.id),
        method,
        ...headerAttributes(shown, spec),
        path: asText(path),
        host: authority,
        scheme,
        size: spec.asEnvoy ? read : bodyLength,
        protocol: version >= '2.0' ? `HTTP/${version[0]}` : `HTTP/${version}`,
        ...(spec.grpc?.rawBody ? { rawBody: body } : { body: body.toString() }),
      },
    },
  };
}
