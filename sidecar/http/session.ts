// What is known of a client's connection, whatever its protocol, and is shared by its streams.
import type { Endpoint } from '../net/address.js';
import type { Socket } from '../net/socket.js';

export interface BindIdentity {
  readonly name: string;
  readonly id: number;
}

export class Session {
  readonly acceptedAt: number;
  /** The client, which is the socket's peer unless a rule or a PROXY header has said otherwise. */
  source: Endpoint;
  /** How many streams it has begun. */
  streams = 0;
  /** When its last stream ended, or else when it was ready for its first. */
  idleSince: number;
  /** The rule language's variables of the scope "sess". */
  variables: Map<string, unknown> | null = null;
  private givenDestination: Endpoint | null = null;

  constructor(
    readonly socket: Socket,
    readonly bind: BindIdentity,
  ) {
    this.acceptedAt = this.idleSince = socket.driver.clock.now;
    this.source = socket.remote;
  }

  /** Asking the kernel costs a call, so that waits until somebody wants to know. */
  get destination(): Endpoint {
    return this.givenDestination ?? this.socket.local;
  }

  set destination(endpoint: Endpoint) {
    this.givenDestination = endpoint;
  }
}
