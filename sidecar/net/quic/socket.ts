// One QUIC connection, standing where the layers above expect a socket. Its bytes go by streams.
import { X509Certificate } from 'node:crypto';
import { messageOf } from '../../base/diagnostics.js';
import type { Endpoint } from '../address.js';
import type { Driver } from '../driver.js';
import { Socket } from '../socket.js';
import { TlsInfo } from '../tls/info.js';
import { feed, type HelloReader } from './hello.js';
import type { Connection, Place } from './library.js';
import { ALPN, IDLE_TIMEOUT, MAX_DATAGRAM } from './terms.js';

/** The way that a connection's datagrams take, and who waits for its handshake. */
export interface Carrier {
  readonly remote: Endpoint;
  readonly local: Endpoint;
  send(datagram: Buffer, to: Place): void;
  /** The library has accepted the peer's chain, if it was to check one. */
  onEstablished(peer: X509Certificate | undefined): void;
  /** The reason is null if we closed it. */
  onReleased(reason: string | null): void;
}

export interface QuicEvents {
  /** The peer must not take it for idle. */
  readonly keepsAlive: boolean;
  /** Once in each turn of the loop in which packets have come, or it was woken. */
  onTurn(received: boolean): void;
  /** What has been received can still be read. */
  onClosed(reason: string): void;
}

/** H3_NO_ERROR. */
const NO_ERROR = 0x100;
const FIRST_ALERT = 0x100;
const ALERTS: Record<number, string | undefined> = {
  40: 'handshake failure',
  42: 'bad certificate',
  45: 'certificate expired',
  46: 'certificate unknown',
  48: 'unknown authority',
  51: 'bad signature',
  116: 'certificate required',
  120: 'no common protocol',
};
/** Scratch space. Nothing in it outlives a call. */
const packet = Buffer.allocUnsafeSlow(MAX_DATAGRAM);

function describeEnd(connection: Connection): string {
  const theirs = connection.peerError();
  const error = theirs ?? connection.localError();
  if (error === null) return connection.isTimedOut() ? 'ETIMEDOUT' : 'the QUIC connection failed';
  const alert = error.isApp ? -1 : error.errorCode - FIRST_ALERT;
  const what =
    alert >= 0 && alert < 256
      ? `the TLS alert ${ALERTS[alert] ?? alert}`
      : `the code 0x${error.errorCode.toString(16)}`;
  return `${theirs === null ? 'we' : 'the peer'} closed with ${what}`;
}

export class QuicSocket extends Socket {
  events: QuicEvents | null = null;
  private info: TlsInfo | null = null;
  private stage: 'handshake' | 'established' | 'released' = 'handshake';
  private received = false;
  private endReason: string | null = null;
  /** The library keeps real time, whatever the engine's clock. */
  private alarm: NodeJS.Timeout | undefined;
  private alarmAt = Infinity;
  private pinger: NodeJS.Timeout | undefined;

  constructor(
    driver: Driver,
    public connection: Connection,
    private readonly carrier: Carrier,
    /** On a server's side, until the certificate is chosen. */
    private hello: HelloReader | null = null,
  ) {
    super(driver);
  }

  get fd(): number {
    return -1;
  }

  get remote(): Endpoint {
    return this.carrier.remote;
  }

  get local(): Endpoint {
    return this.carrier.local;
  }

  override get tls(): TlsInfo | null {
    return this.info;
  }

  get released(): boolean {
    return this.stage === 'released';
  }

  protected get hasUnsent(): boolean {
    return false;
  }

  /** Says what the handshake has settled. The library does not tell the cipher. */
  secure(
    sni: string,
    own: X509Certificate | undefined,
    peer: X509Certificate | undefined,
    verified: boolean,
  ): void {
    const negotiated = {
      alpnProtocol: ALPN,
      getProtocol: () => 'TLSv1.3',
      isSessionReused: () => this.connection.isResumed(),
      getFinished: () => undefined,
      getPeerFinished: () => undefined,
      getCipher: () => undefined,
    };
    this.info = new TlsInfo(negotiated, sni, own, peer, verified);
  }

  write(): void {
    this.writeText();
  }

  writeText(): void {
    this.fail('a QUIC connection carries only HTTP/3');
  }

  takeDatagram(datagram: Buffer, from: Place, to: Place): void {
    try {
      if (this.hello === null) feed(this.connection, datagram, from, to);
      else if (!this.readHello(this.hello, datagram, from, to)) return;
      this.received = true;
      this.wake();
    } catch (error) {
      this.driver.contain(this, error);
    }
  }

  wake(): void {
    this.driver.schedule(this);
  }

  /** Closes at once, with an error code of the application's. */
  closeWith(code: number, reason: string): void {
    if (this.stage === 'released') return;
    this.transmit();
    this.connection.close(true, code, Buffer.from(reason));
    this.reset();
  }

  fail(reason: string): void {
    this.endReason ??= reason;
    this.abort(reason);
  }

  protected flush(): void {
    const { connection, received } = this;
    this.received = false;
    if (this.stage === 'handshake' && connection.isEstablished()) this.establish();
    this.events?.onTurn(received);
    if (this.stage === 'released') return;
    this.transmit();
    if (connection.isDraining() || connection.isClosed()) this.fail(describeEnd(connection));
    else this.setAlarm();
  }

  protected release(): void {
    this.stage = 'released';
    clearTimeout(this.alarm);
    clearInterval(this.pinger);
    this.connection.close(true, NO_ERROR, Buffer.alloc(0));
    this.transmit();
    this.carrier.onReleased(this.endReason);
    // Whoever has closed it may be in the middle of one of its streams.
    queueMicrotask(() => this.guard(() => this.events?.onClosed(this.endReason ?? 'closed')));
  }

  protected setReading(): void {}

  protected sendFin(): void {}

  protected toNode(): never {
    throw new Error('a QUIC connection cannot carry TLS');
  }

  private guard(work: () => void): void {
    try {
      work();
    } catch (error) {
      this.driver.contain(this, error);
    }
  }

  /** Returns whether the handshake can go on. */
  private readHello(hello: HelloReader, datagram: Buffer, from: Place, to: Place): boolean {
    try {
      const chosen = hello.take(datagram, from, to);
      if (chosen === null) return false;
      this.connection = chosen;
      this.hello = null;
      return true;
    } catch (error) {
      this.fail(messageOf(error));
      return false;
    }
  }

  private establish(): void {
    const { connection } = this;
    const [leaf] = connection.peerCertChain() ?? [];
    const idle = Math.min(IDLE_TIMEOUT, connection.stats().peerMaxIdleTimeout || Infinity);
    const ping = (): void => {
      if (this.events?.keepsAlive !== true) return;
      connection.sendAckEliciting();
      this.wake();
    };
    this.stage = 'established';
    this.pinger = setInterval(() => this.guard(ping), Math.max(idle / 3, 250)).unref();
    this.carrier.onEstablished(leaf && new X509Certificate(leaf));
  }

  private transmit(): void {
    for (;;) {
      let sent;
      try {
        sent = this.connection.send(packet);
      } catch {
        // As with an error in receiving.
        return;
      }
      if (sent === null) return;
      this.carrier.send(Buffer.from(packet.subarray(0, sent[0])), sent[1].to);
    }
  }

  private setAlarm(): void {
    const delay = this.connection.timeout();
    if (delay === null || performance.now() + delay >= this.alarmAt) return;
    const ring = (): void => {
      this.alarmAt = Infinity;
      this.connection.onTimeout();
      this.wake();
    };
    clearTimeout(this.alarm);
    this.alarmAt = performance.now() + delay;
    this.alarm = setTimeout(() => this.guard(ring), delay + 1).unref();
  }
}
