// What the two ends of a stream have said of themselves, in header fields or on their connections.
import type { Socket } from '../../../net/socket.js';
import { Slot } from '../../../rules/slot.js';
import type { Exchange } from '../../../stream/exchange.js';
import { FrameReader } from './frame.js';
import type { Workload } from './workload.js';

export const CLIENT_PEER = new Slot<Workload>();
export const SERVER_PEER = new Slot<Workload>();

export function frameReaderOf(socket: Socket | null | undefined): FrameReader | null {
  const preamble = socket?.tls?.preamble;
  return preamble instanceof FrameReader ? preamble : null;
}

/** Envoy's `downstream_peer`. */
export function clientPeer(stream: Exchange): Workload | null {
  return frameReaderOf(stream.session.socket)?.peer ?? stream.ruleState?.get(CLIENT_PEER) ?? null;
}

/** Envoy's `upstream_peer`. */
export function serverPeer(stream: Exchange): Workload | null {
  return stream.ruleState?.get(SERVER_PEER) ?? frameReaderOf(stream.attempt?.socket)?.peer ?? null;
}

/** By its key in Envoy's filter state, with or without "_obj" or the "wasm." of older releases. */
export function peerNamed(stream: Exchange, key: string): Workload | null {
  const name = key.replace(/^wasm\.|_obj$/g, '');
  if (name === 'downstream_peer') return clientPeer(stream);
  return name === 'upstream_peer' ? serverPeer(stream) : null;
}
