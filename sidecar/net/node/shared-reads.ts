// Has one of Node's sockets read into a buffer of ours, so that it allocates none for each read.
//
// This is the `onread` option, which Node offers only for a socket that it connects itself. If its
// insides should change, nothing is done here, and the socket's 'data' events go on.
import type net from 'node:net';

interface Insides {
  _handle?: { useUserBuffer?(buffer: Buffer): void } | null;
  [key: symbol]: unknown;
}

let keys: (symbol | undefined)[] | undefined;

export function readInto(raw: net.Socket, buffer: Buffer, onRead: (length: number) => void): void {
  const [bufferKey, callbackKey] = (keys ??= ['kBuffer', 'kBufferCb'].map((name) =>
    Object.getOwnPropertySymbols(raw).find(({ description }) => description === name),
  ));
  const insides = raw as unknown as Insides;
  const handle = insides._handle;
  // What Node has read already must not be overtaken.
  if (!bufferKey || !callbackKey || !handle?.useUserBuffer || raw.readableLength > 0) return;
  insides[bufferKey] = buffer;
  insides[callbackKey] = onRead;
  handle.useUserBuffer(buffer);
}
