// A socket that speaks TLS, on node:tls, whichever driver it came from.
import type net from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Endpoint } from '../address.js';
import type { Driver } from '../driver.js';
import { readInto } from '../node/shared-reads.js';
import { fdOf, NodeSocket } from '../node/socket.js';
import type { TlsFault } from './errors.js';
import type { TlsInfo } from './info.js';

/** How long a closed socket may take to send what Node still holds, and its close_notify. */
const CLOSE_TIMEOUT = 60_000;

/** A handshake under way. It calls back once, never from within its start, and not after `cancel`. */
export interface TlsHandshake {
  cancel(): void;
}

export interface HandshakeEvents {
  onSecure(socket: TlsSocket): void;
  onHandshakeFailure(reason: string, fault?: TlsFault): void;
}

/** What a socket was before its handshake. */
export interface Underlay {
  readonly driver: Driver;
  readonly plain: net.Socket;
  readonly remote: Endpoint;
  readonly local: Endpoint;
}

/** `remoteAddress` would give what Node has cached. */
function hasPeer(plain: net.Socket): boolean {
  const { _handle: handle } = plain as { _handle?: { getpeername?(into: object): number } | null };
  return (handle?.getpeername?.({}) ?? 0) === 0;
}

export class TlsSocket extends NodeSocket {
  /** Node finishes no TLS write at once, so some unsent bytes are no sign of a slow peer. */
  protected override readonly slack = 64 * 1024;
  private readonly plain: net.Socket;

  constructor(
    { driver, plain, remote, local }: Underlay,
    private readonly info: TlsInfo<TLSSocket>,
  ) {
    super(driver, info.raw, remote, local);
    this.plain = plain;
    info.raw.on('data', (chunk: Buffer) => this.onRead(chunk, chunk.length));
    info.raw.on('end', () => this.failIfReset());
    const { readBuffer } = driver;
    readInto(info.raw, readBuffer, (length) => this.onRead(readBuffer, length));
  }

  override get tls(): TlsInfo {
    return this.info;
  }

  override get fd(): number {
    return fdOf(this.plain);
  }

  override receive(buffer: Buffer, start: number, end: number): void {
    const { preamble } = this.info;
    if (preamble === null || preamble.done) super.receive(buffer, start, end);
    else this.receivePayload(preamble.read(buffer.subarray(start, end)));
  }

  override receiveEnding(code: string): void {
    const { preamble } = this.info;
    if (preamble?.done === false) this.receivePayload(preamble.end());
    super.receiveEnding(code);
  }

  private receivePayload(bytes: Buffer): void {
    if (bytes.length > 0) super.receive(bytes, 0, bytes.length);
  }

  protected override flush(): void {
    super.flush();
    if (this.inputEnded) this.failIfReset();
  }

  /**
   * If a reset meets a write of TLS's own, such as a session ticket, Node reports no error and
   * finishes no later write. All that shows is an end of the input.
   */
  private failIfReset(): void {
    const { raw, plain } = this;
    if (raw.writableLength === 0 || raw.destroyed || hasPeer(plain)) return;
    raw.destroy(Object.assign(new Error('the peer has reset the connection'), { code: 'EPIPE' }));
  }

  protected override release(reset: boolean): void {
    const { raw } = this;
    // A reset makes Node free OpenSSL's state at once. That crashes the process if we were called
    // from within a handshake, as we are when a session rule refuses a client.
    if (reset) return void setImmediate(() => this.sendReset());
    if (raw.destroyed || raw.writableFinished) return void raw.destroy();
    const timer = this.driver.clock.after(CLOSE_TIMEOUT, () => raw.destroy());
    raw.once('close', () => timer.cancel()).once('finish', () => raw.destroy());
    if (!raw.writableEnded) raw.end();
  }

  private sendReset(): void {
    const { raw, plain } = this;
    if (this.remote.family !== 'unix' && !plain.destroyed && !raw.writableEnded)
      plain.resetAndDestroy();
    raw.destroy();
  }
}
