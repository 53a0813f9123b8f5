// Chooses the mux for a connection to a server, be it a stream's or a check's.
import { loadPart } from '../base/load.js';
import { H1Upstream } from '../http/h1/upstream.js';
import type { UpstreamConnection, UpstreamHost } from '../http/mux.js';
import type { ReadyCallback } from '../http/upstream-life.js';
import type { Protocol } from '../model/generated/types.js';
import type { Socket } from '../net/socket.js';
import type { ClusterSettings } from './cluster.js';
import type { Transport } from './transport.js';

export const HTTP_VERSIONS = {
  http1: { title: 'HTTP/1', alpn: 'http/1.1' },
  http2: { title: 'HTTP/2', alpn: 'h2' },
  http3: { title: 'HTTP/3', alpn: 'h3' },
};

type HttpVersion = keyof typeof HTTP_VERSIONS;
export type AddedProtocol = Exclude<Protocol, HttpVersion>;

export interface MuxPlan {
  readonly socket: Socket;
  readonly host: UpstreamHost;
  /** False asks the server to close after its response. */
  readonly reusable: boolean;
  /** For a check, whose requests pass through no filter: the settings of its cluster. */
  readonly checked: ClusterSettings | null;
}

export interface AddedMux {
  /** The protocol's name in messages. */
  readonly title: string;
  readonly alpn: string;
  /** What it gives carries one stream at a time, and is ready at once. */
  open(plan: MuxPlan): UpstreamConnection;
}

/** Extensions add theirs. A transport with any other protocol is refused as it is compiled. */
export const ADDED_MUXES: { [Name in AddedProtocol]?: AddedMux } = {};

export function isHttp(protocol: string): protocol is HttpVersion {
  return Object.hasOwn(HTTP_VERSIONS, protocol);
}

function addedMux(protocol: AddedProtocol): AddedMux {
  const mux = ADDED_MUXES[protocol];
  if (mux === undefined) throw new Error(`this build has no extension for "${protocol}"`);
  return mux;
}

/** It throws for a protocol that no extension has added. */
export function namesOf(protocol: Protocol): { readonly title: string; readonly alpn: string } {
  return isHttp(protocol) ? HTTP_VERSIONS[protocol] : addedMux(protocol);
}

/** What is spoken on the socket. Where nothing is `wanted`, the TLS handshake has decided. */
export function protocolOn(socket: Socket, transport: Transport, wanted?: Protocol): Protocol {
  if (transport.quic !== null) return 'http3';
  return wanted ?? (socket.tls?.alpn === HTTP_VERSIONS.http2.alpn ? 'http2' : 'http1');
}

/** A multiplexed connection is ready when `onReady` says so, which is never from within this call. Any other is ready at once. */
export function openMux(
  protocol: Protocol,
  plan: MuxPlan,
  onReady: ReadyCallback,
): UpstreamConnection {
  const { socket, host } = plan;
  switch (protocol) {
    case 'http1':
      return new H1Upstream(socket, host, plan.reusable);
    case 'http2': {
      const { H2Upstream } = loadPart(() => import('../http/h2/index.js'));
      return new H2Upstream(socket, host, onReady);
    }
    case 'http3': {
      const { H3Upstream } = loadPart(() => import('../http/h3/index.js'));
      return new H3Upstream(socket, host, onReady);
    }
    default:
      return addedMux(protocol).open(plan);
  }
}
