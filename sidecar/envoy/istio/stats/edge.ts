// An edge of the mesh's graph: who has called which service. It gives the labels that all of Istio's metrics share.
import type { X509Certificate } from 'node:crypto';
import { alternativeNames } from '../../../net/tls/identity.js';
import type { TlsInfo } from '../../../net/tls/info.js';
import type { Labels } from '../../../base/series.js';
import { NO_WORKLOAD, type Workload } from '../exchange/workload.js';
import type { Service } from '../service.js';

export const UNKNOWN = 'unknown';

/** The SPIFFE ids of a connection's two ends, or ''. */
export interface Principals {
  readonly own: string;
  readonly peer: string;
}

/** All that the labels depend on. Each part is the same object from one request to the next. */
export interface Ends {
  readonly peer: Workload | null;
  readonly principals: Principals;
  readonly service: Service;
  /** The request's, where it stands in for the service's. */
  readonly host: string;
}

const PLAIN: Principals = { own: '', peer: '' };
const principals = new WeakMap<TlsInfo, Principals>();

export function idOf(certificate: X509Certificate | undefined): string {
  return (certificate && alternativeNames(certificate, 'URI')[0]) ?? '';
}

export function principalsOf(tls: TlsInfo | null | undefined): Principals {
  if (!tls) return PLAIN;
  let known = principals.get(tls);
  if (known === undefined) {
    known = { own: idOf(tls.ownCertificate), peer: idOf(tls.peerCertificate) };
    principals.set(tls, known);
  }
  return known;
}

/** A certificate's word on the namespace goes before the peer's own. */
function describePeer(peer: Workload, principal: string): Workload {
  return {
    ...peer,
    workload: peer.workload || UNKNOWN,
    service: peer.service || UNKNOWN,
    revision: peer.revision || 'latest',
    namespace: /\/ns\/([^/]*)/.exec(principal)?.[1] || peer.namespace || UNKNOWN,
    app: peer.app || UNKNOWN,
    version: peer.version || UNKNOWN,
    cluster: peer.cluster || UNKNOWN,
    identity: principal || UNKNOWN,
  };
}

function labelsOf(reporter: string, source: Workload, destination: Workload, to: Service): Labels {
  return {
    reporter,
    source_workload: source.workload,
    source_canonical_service: source.service,
    source_canonical_revision: source.revision,
    source_workload_namespace: source.namespace,
    source_principal: source.identity,
    source_app: source.app,
    source_version: source.version,
    source_cluster: source.cluster,
    destination_workload: destination.workload,
    destination_workload_namespace: destination.namespace,
    destination_principal: destination.identity,
    destination_app: destination.app,
    destination_version: destination.version,
    destination_service: to.host,
    destination_canonical_service: destination.service,
    destination_canonical_revision: destination.revision,
    destination_service_name: to.name,
    destination_service_namespace: to.namespace,
    destination_cluster: destination.cluster,
  };
}

export function edgeLabels(own: Workload, inbound: boolean, ends: Ends): Labels {
  const { principals, service, host } = ends;
  const peer = ends.peer ?? NO_WORKLOAD;
  const here = { ...own, identity: principals.own || UNKNOWN };
  if (inbound) {
    return labelsOf('destination', describePeer(peer, principals.peer), here, {
      ...service,
      host: service.host || host || own.service,
      name: service.name || host || own.service,
      namespace: own.namespace,
    });
  }
  const there = describePeer(peer, principals.peer || peer.identity);
  return labelsOf('source', here, there, {
    ...service,
    host: service.host || host || UNKNOWN,
    name: service.name || host || UNKNOWN,
    namespace: service.namespace || there.namespace,
  });
}

/** Only a destination says whether the connection was secure. */
export function securityOf(inbound: boolean, { own, peer }: Principals): string {
  if (!inbound) return UNKNOWN;
  return own !== '' && peer !== '' ? 'mutual_tls' : 'none';
}

export const STANDARD_LABEL_NAMES = new Set([
  ...Object.keys(labelsOf('', NO_WORKLOAD, NO_WORKLOAD, {} as Service)),
  'request_protocol',
  'response_code',
  'grpc_response_status',
  'response_flags',
  'connection_security_policy',
]);
