// Recognises a connection of our own that a redirect rule has sent back to us.
import type { Endpoint } from './address.js';
import type { Socket } from './socket.js';

export interface Dialer {
  /** TLS may have taken the descriptor from the socket, which then looks closed. */
  readonly shakingHands: boolean;
}

interface Dial {
  readonly socket: Socket;
  readonly dialer: Dialer;
}

/** Closed ones are dropped when it holds this many more than twice those that were open. */
const SLACK = 64;

const isOpen = ({ socket, dialer }: Dial): boolean => socket.fd >= 0 || dialer.shakingHands;

function keyOf(from: Endpoint, to: Endpoint): string {
  return `${from.host} ${from.port} ${to.host} ${to.port}`;
}

export class Dials {
  private readonly byAddresses = new Map<string, Dial>();
  private sweepAt = SLACK;

  add(socket: Socket, dialer: Dialer, to: Endpoint): void {
    // Node connects in its next tick, and only then is there a local address.
    process.nextTick(() => {
      if (this.byAddresses.size >= this.sweepAt) this.sweep();
      if (socket.fd >= 0) this.byAddresses.set(keyOf(socket.local, to), { socket, dialer });
    });
  }

  /** While a socket of ours is open, no other can have the same two addresses. */
  has(from: Endpoint, to: Endpoint): boolean {
    const dial = this.byAddresses.get(keyOf(from, to));
    return dial !== undefined && isOpen(dial);
  }

  private sweep(): void {
    for (const [key, dial] of this.byAddresses) if (!isOpen(dial)) this.byAddresses.delete(key);
    this.sweepAt = 2 * this.byAddresses.size + SLACK;
  }
}
