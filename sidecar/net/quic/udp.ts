// UDP sockets for QUIC.
import dgram from 'node:dgram';
import type { Endpoint } from '../address.js';

/** Asked of the kernel, which may give less. Datagrams that do not fit are lost, and sent again. */
const KERNEL_BUFFER = 4 << 20;
/** Likewise for those that wait in Node for room in the kernel. */
const MAX_QUEUED = 1 << 20;

export function createUdp({ family }: Endpoint): dgram.Socket {
  return dgram.createSocket({
    type: family === 'ipv6' ? 'udp6' : 'udp4',
    recvBufferSize: KERNEL_BUFFER,
    sendBufferSize: KERNEL_BUFFER,
    // Every address is numeric. Answering at once lets a last datagram out before its socket closes.
    lookup: (host, _, callback) => callback(null, host, family === 'ipv6' ? 6 : 4),
  });
}

export function hasRoom(udp: dgram.Socket): boolean {
  return udp.getSendQueueSize() < MAX_QUEUED;
}
