// What is known of a client's connection, whatever its protocol, and is shared by its streams.
import type { Endpoint } from '../net/address.js';
import type { ProxyHeader } from '../net/proxy-protocol.js';
import type { Socket } from '../net/socket.js';
import type { TlsFault } from '../net/tls/errors.js';

export interface BindIdentity {
  readonly name: string;
  readonly id: number;
}

export interface SessionWatcher {
  onGlitch?(): void;
  onClose(): void;
}

export interface HandshakeFault extends TlsFault {
  readonly stage: 'netscaler' | 'proxy' | 'tls';
  readonly cause: 'closed' | 'reset' | 'timeout' | 'refused';
  /** Null if the client sent nothing. */
  readonly reason: string | null;
}

/** What is remembered of the TLS hello that began a TCP session. It is empty if something else did. */
export interface PassedHello {
  readonly type?: number;
  readonly serverName?: string;
}

const NO_HELLO: PassedHello = {};

export class Session {
  readonly acceptedAt: number;
  /** The client, which is the socket's peer unless a rule or a PROXY header has said otherwise. */
  source: Endpoint;
  /** What connection rules have made of the socket's own addresses. */
  connectionSource: Endpoint;
  connectionDestination: Endpoint | null = null;
  /** How many streams it has begun. */
  streams = 0;
  /** When its last stream ended, or else when it was ready for its first. */
  idleSince: number;
  /** The rule language's variables of the scope "sess". */
  variables: Map<string, unknown> | null = null;
  /** The entries of tables that its connection and session rules track. */
  trackers: unknown = null;
  /** How often the client has broken its protocol. */
  glitches = 0;
  /** How many chains it has passed. */
  hops = 0;
  /** A rule has asked for such a header on this connection. */
  expectsProxyProtocol = false;
  expectsNetscaler = false;
  proxyHeader: ProxyHeader | null = null;
  handshakeFault: HandshakeFault | null = null;
  /** Its connections to servers are its alone, as it has logged in on them. */
  pinned = false;
  /** The server of its latest attempt. */
  lastServer: unknown = null;
  /** Where the connections to servers that are its alone are kept. */
  subpools: Set<unknown> | null = null;
  /** Null unless something waits for the connection to close. */
  watchers: SessionWatcher[] | null = null;
  givenDestination: Endpoint | null = null;
  /** Where the client connected to, if the kernel has redirected it. No rule changes this. */
  originalDestination: Endpoint | null = null;
  /** A TPROXY rule has brought it, so its socket's own address is not one that we listen on. */
  diverted = false;
  /** How it came by chains; null if it did not. */
  handover: unknown = null;
  /** The listener that the chains name for it since an update, in place of its port's. */
  successor: unknown = null;
  /** An update has come during its handshakes, so it is to be judged again after them. */
  awaitsReview = false;
  /** Null until a TCP session's first bytes have shown whether they are a hello. */
  passedHello: PassedHello | null = null;
  /** Why it takes no new request, since an update; null while it does. */
  refusal: string | null = null;

  constructor(
    /** After a TLS handshake it is another. */
    public socket: Socket,
    readonly bind: BindIdentity,
    /** The connections of its listening socket, which it joins once connection rules have let it in. */
    readonly siblings: { readonly size: number } | null = null,
  ) {
    this.acceptedAt = this.idleSince = socket.driver.clock.now;
    this.source = this.connectionSource = socket.remote;
  }

  /** A rule has asked for a header of either kind. */
  get expectsProxy(): boolean {
    return this.expectsProxyProtocol || this.expectsNetscaler;
  }

  /** Asking the kernel costs a call, so that waits until somebody wants to know. */
  get destination(): Endpoint {
    return this.givenDestination ?? this.socket.local;
  }

  set destination(endpoint: Endpoint) {
    this.givenDestination = endpoint;
  }

  /** An update may bring a rule on the server name when the hello has long gone. */
  rememberHello(hello: PassedHello | 'invalid' | 'incomplete'): void {
    if (hello === 'incomplete') return;
    this.passedHello ??=
      hello === 'invalid' ? NO_HELLO : { type: hello.type, serverName: hello.serverName };
  }

  watch(watcher: SessionWatcher): void {
    (this.watchers ??= []).push(watcher);
  }

  addGlitch(): void {
    this.glitches++;
    for (const watcher of this.watchers ?? []) watcher.onGlitch?.();
  }

  close(): void {
    const { watchers } = this;
    this.watchers = null;
    if (watchers !== null) for (const watcher of watchers) watcher.onClose();
  }
}
