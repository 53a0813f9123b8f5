// Chooses a connection's certificate by the client's hello, for which the library has no callback.
//
// A connection with the first certificate reads the hello, and sends nothing. If the name asks for
// another, a new connection is given the same datagrams.
import type { Connection, Place } from './library.js';

/** Several times what a hello with post-quantum keys takes. */
const MAX_DATAGRAMS = 16;
const MAX_BYTES = 32 * 1024;

export function feed(connection: Connection, datagram: Buffer, from: Place, to: Place): void {
  try {
    connection.recv(datagram, { from, to });
  } catch {
    // After an error that matters the library closes the connection, which its owner will see.
  }
}

export class HelloReader {
  private readonly datagrams: Buffer[] = [];
  private bytes = 0;

  /** `reopen` gives null if the first connection will do. */
  constructor(
    private readonly first: Connection,
    private readonly reopen: (sni: string) => Connection | null,
  ) {}

  /** The connection to go on with, once that is known. Throws if the client must not come in. */
  take(datagram: Buffer, from: Place, to: Place): Connection | null {
    const { first, datagrams } = this;
    this.bytes += datagram.length;
    if (datagrams.push(Buffer.from(datagram)) > MAX_DATAGRAMS || this.bytes > MAX_BYTES)
      throw new Error('the hello is too large');
    feed(first, datagram, from, to);
    if (first.localError() !== null || first.isClosed()) return first;
    // The hello states this limit, and no client of HTTP/3 can have it at 0.
    if (first.stats().peerInitialMaxStreamsUni === 0) return null;
    const second = this.reopen(first.serverName()?.toLowerCase() ?? '');
    if (second !== null) for (const kept of datagrams) feed(second, kept, from, to);
    return second ?? first;
  }
}
