// What a script can learn of its stream and its connection, and the dynamic metadata that it keeps.
import { mergeMetadata, metadataAt, WRITTEN_METADATA } from '../../../filters/metadata.js';
import { CONNECTION_OPERATORS } from '../../../envoy/telemetry/connection-operators.js';
import { PROTOCOLS } from '../../../envoy/telemetry/operators.js';
import { toByteString } from '../../../net/latin1.js';
import { alternativeNames } from '../../../net/tls/identity.js';
import { decode, handle, type Value } from '../vm/values.js';
import { envoyClass } from './class.js';
import type { Run } from './run.js';

const MAX_METADATA_BYTES = 1024 * 1024;

/** What an access log would write for that operator, or ''. */
function logged(operator: string): (run: Run) => string {
  const read = CONNECTION_OPERATORS[operator]?.('');
  return ({ stream }) => String(read?.(stream) ?? '');
}

function names(owner: 'peerCertificate' | 'ownCertificate', type: string): (run: Run) => Value {
  return ({ stream }) => {
    const certificate = stream.session.socket.tls?.[owner];
    return certificate ? alternativeNames(certificate, type) : [];
  };
}

function toJson(value: Value): unknown {
  if (typeof value === 'string') return decode(value);
  if (typeof value === 'bigint') return Number(value);
  if (!(value instanceof Map)) return typeof value === 'object' ? undefined : value;
  const keys = [...value.keys()];
  if (keys.length > 0 && keys.every((_, index) => value.has(index + 1)))
    return keys.map((_, index) => toJson(value.get(index + 1)));
  return Object.fromEntries(keys.map((key) => [decode(String(key)), toJson(value.get(key))]));
}

function fromJson(value: unknown): Value {
  if (typeof value === 'string') return toByteString(value);
  if (typeof value !== 'object' || value === null) return (value ?? undefined) as Value;
  if (Array.isArray(value)) return value.map(fromJson);
  return new Map(Object.entries(value).map(([key, item]) => [toByteString(key), fromJson(item)]));
}

const DYNAMIC_METADATA = envoyClass('DynamicMetadata', {
  get: ({ stream }, args) => fromJson(metadataAt(stream, [decode(args.text(1))])),
  set({ stream }, args) {
    const { state } = stream;
    const all =
      state.get(WRITTEN_METADATA) ??
      state.set(WRITTEN_METADATA, { namespaces: new Map(), bytes: 0 });
    const namespace = decode(args.text(1));
    const key = decode(args.text(2));
    const value = toJson(args.value(3));
    all.bytes += JSON.stringify([namespace, key, value]).length;
    if (all.bytes > MAX_METADATA_BYTES)
      throw new Error(`a stream can be given at most ${MAX_METADATA_BYTES} bytes of metadata`);
    mergeMetadata(stream, namespace, { [key]: value });
  },
  __entries({ stream }) {
    const namespaces = stream.state.get(WRITTEN_METADATA)?.namespaces ?? [];
    return [...namespaces].flat().map(fromJson);
  },
});

const SSL = envoyClass(
  'SslConnection',
  {
    peerCertificatePresented: ({ stream }) => Boolean(stream.session.socket.tls?.peerCertificate),
    peerCertificateValidated({ stream }) {
      const { tls } = stream.session.socket;
      return Boolean(tls?.peerCertificate && tls.verified);
    },
    uriSanPeerCertificate: names('peerCertificate', 'URI'),
    uriSanLocalCertificate: names('ownCertificate', 'URI'),
    dnsSansPeerCertificate: names('peerCertificate', 'DNS'),
    dnsSansLocalCertificate: names('ownCertificate', 'DNS'),
    subjectPeerCertificate: logged('DOWNSTREAM_PEER_SUBJECT'),
    subjectLocalCertificate: logged('DOWNSTREAM_LOCAL_SUBJECT'),
    issuerPeerCertificate: logged('DOWNSTREAM_PEER_ISSUER'),
    serialNumberPeerCertificate: logged('DOWNSTREAM_PEER_SERIAL'),
    sha256PeerCertificateDigest: logged('DOWNSTREAM_PEER_FINGERPRINT_256'),
    urlEncodedPemEncodedPeerCertificate: logged('DOWNSTREAM_PEER_CERT'),
    ciphersuiteString: logged('DOWNSTREAM_TLS_CIPHER'),
    tlsVersion: logged('DOWNSTREAM_TLS_VERSION'),
  },
  `urlEncodedPemEncodedPeerCertificateChain parsedSubjectPeerCertificate oidsPeerCertificate oidsLocalCertificate
  validFromPeerCertificate expirationPeerCertificate sessionId ciphersuiteId`,
);

function ssl(run: Run): Value {
  return run.stream.session.socket.tls ? handle(SSL, run) : undefined;
}

export const CONNECTION = envoyClass('Connection', { ssl });

export const STREAM_INFO = envoyClass(
  'StreamInfo',
  {
    protocol: ({ stream }) => PROTOCOLS[stream.request?.version ?? '1.1'],
    downstreamLocalAddress: logged('DOWNSTREAM_LOCAL_ADDRESS'),
    downstreamDirectLocalAddress: logged('DOWNSTREAM_DIRECT_LOCAL_ADDRESS'),
    downstreamRemoteAddress: logged('DOWNSTREAM_REMOTE_ADDRESS'),
    downstreamDirectRemoteAddress: logged('DOWNSTREAM_DIRECT_REMOTE_ADDRESS'),
    requestedServerName: logged('REQUESTED_SERVER_NAME'),
    dynamicMetadata: (run) => handle(DYNAMIC_METADATA, run),
    downstreamSslConnection: ssl,
  },
  'routeName virtualClusterName filterState dynamicTypedMetadata drainConnectionUponCompletion',
);
