// A client's connection before it has a mux: its NetScaler or PROXY header, and then its TLS handshake.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import type { DownstreamConnection } from '../../http/mux.js';
import type { HandshakeFault, Session } from '../../http/session.js';
import { formatAddress } from '../../net/address.js';
import { ByteQueue } from '../../net/byte-queue.js';
import { INTERNAL_ERROR } from '../../net/driver.js';
import { parseNetscalerHeader } from '../../net/netscaler.js';
import { mayBeProxyHeader, parseProxyHeader } from '../../net/proxy-protocol.js';
import type { SocketHandler } from '../../net/socket.js';
import type { TlsAcceptor } from '../../net/tls/acceptor.js';
import { HTTP_REQUEST, WRONG_VERSION, type TlsFault } from '../../net/tls/errors.js';
import { parseHello, type Hello } from '../../net/tls/hello.js';
import type { HandshakeEvents, TlsHandshake, TlsSocket } from '../../net/tls/socket.js';
import type { Port } from './port.js';

/** More than the largest PROXY header, and than any hello that is meant well. */
const MAX_BYTES = 66 * 1024;
const HANDSHAKE_RECORD = 0x16;

export class Handshake implements DownstreamConnection, SocketHandler, HandshakeEvents, TimerOwner {
  readonly streams = [];
  private stage: 'netscaler' | 'proxy' | 'hello' | 'tls' | 'over';
  private readonly acceptor: TlsAcceptor | null;
  private readonly bytes: ByteQueue;
  private readonly timer: Timer;
  private shaking: TlsHandshake | null = null;

  constructor(
    readonly session: Session,
    private readonly port: Port,
  ) {
    const { driver } = session.socket;
    const fromNetscaler = port.bind.netscalerMagic !== undefined || session.expectsNetscaler;
    this.stage = fromNetscaler ? 'netscaler' : this.stageAfterNetscaler;
    this.acceptor = port.bind.tls;
    this.bytes = new ByteQueue(driver.buffers);
    this.timer = new Timer(driver.clock, this);
    session.socket.handler = this;
  }

  start(): void {
    this.timer.start(this.port.settings.handshakeTimeout);
    this.session.socket.resume();
    this.advance();
  }

  /** It is told again once it has a mux. */
  drain(): void {}

  kill(): void {
    this.fail(null, 'closed');
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.bytes.append(buffer, start, end);
    this.advance();
  }

  /** A port scan or a health check closes without a word, and is not worth a message. */
  onEnd(): void {
    this.fail(this.bytes.length === 0 ? null : 'the client closed', 'closed');
  }

  onError(): void {
    this.fail(this.bytes.length === 0 ? null : 'the client closed', 'reset');
  }

  onConnect(): void {}

  onBlocked(): void {}

  onDrain(): void {}

  onTimer(): void {
    const silent = this.stage === 'hello' && this.bytes.length === 0;
    if (this.stage === 'hello' && this.sniffs) this.chooseChain(null);
    else if (silent && this.waitsForSilence) this.finish();
    else this.fail(silent ? null : 'it took too long', 'timeout');
  }

  onTimerException(): void {
    this.session.socket.abort(INTERNAL_ERROR);
    this.kill();
  }

  onSecure(socket: TlsSocket): void {
    this.shaking = null;
    this.session.socket = socket;
    socket.guard(() => this.finish());
  }

  onHandshakeFailure(reason: string, fault?: TlsFault): void {
    this.fail(reason, 'refused', fault);
  }

  /** In TCP mode the server may be the first to speak, so silence means plain text. */
  private get waitsForSilence(): boolean {
    return this.acceptor?.allowsPlaintext === true && this.port.settings.mode === 'tcp';
  }

  private get stageAfterNetscaler(): 'proxy' | 'hello' {
    return this.port.bind.proxyProtocol || this.session.expectsProxyProtocol ? 'proxy' : 'hello';
  }

  private get unread(): Buffer {
    return this.bytes.buffer.subarray(this.bytes.start, this.bytes.end);
  }

  private advance(): void {
    try {
      if (this.stage === 'netscaler') this.readNetscalerHeader();
      if (this.stage === 'proxy') this.readProxyHeader();
      if (this.stage === 'hello' && this.port.settings.chains !== null)
        this.chooseChain(this.unread);
      else if (this.stage === 'hello') this.readHello();
      if (this.bytes.length > MAX_BYTES) throw new Error('it is too large');
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  private readNetscalerHeader(): void {
    const header = parseNetscalerHeader(this.unread, this.port.bind.netscalerMagic ?? 0);
    if (header === null) return;
    this.session.source = header.source;
    this.session.destination = header.destination;
    this.bytes.start += header.length;
    this.stage = this.stageAfterNetscaler;
  }

  private readProxyHeader(): void {
    const { session } = this;
    if (
      this.port.bind.optionalProxy &&
      !session.expectsProxyProtocol &&
      !mayBeProxyHeader(this.unread)
    ) {
      this.stage = 'hello';
      return;
    }
    const parsed = parseProxyHeader(this.unread);
    if (parsed === null) return;
    const { source, destination } = (session.proxyHeader = parsed.header);
    if (source !== null && destination !== null)
      [session.source, session.destination] = [source, destination];
    this.bytes.start += parsed.length;
    this.stage = 'hello';
  }

  private get sniffs(): boolean {
    const { chains, sniffTimeout } = this.port.settings;
    return chains !== null && sniffTimeout > 0;
  }

  private chooseChain(bytes: Buffer | null): void {
    const { port, session } = this;
    const { chains } = port.settings;
    const name = chains?.choose(session, bytes);
    if (name === null) {
      if (this.sniffs)
        this.timer.start(
          session.acceptedAt + port.settings.sniffTimeout - session.socket.driver.clock.now,
        );
      return;
    }
    this.stage = 'over';
    this.timer.cancel();
    const greeting = chains?.greetingOf(bytes) ?? null;
    this.giveBack();
    port.handOn(this, name, greeting);
  }

  private readHello(): void {
    const {
      acceptor,
      unread,
      session: { socket },
    } = this;
    if (acceptor === null) return this.finish();
    if (unread.length === 0)
      return this.waitsForSilence ? this.timer.start(this.port.settings.sniffTimeout) : undefined;
    if (unread[0] !== HANDSHAKE_RECORD)
      return acceptor.allowsPlaintext ? this.finish() : this.refusePlainText();
    if (this.waitsForSilence)
      this.timer.start(
        this.session.acceptedAt + this.port.settings.handshakeTimeout - socket.driver.clock.now,
      );
    const hello = parseHello(Buffer.from(unread));
    if (hello === 'incomplete') return;
    this.stage = 'tls';
    this.giveBack();
    // What is wrong with an invalid hello is for OpenSSL to say.
    const known = hello === 'invalid' ? null : hello;
    if (this.port.listener.shared.tlsBudget.isLimited) this.shakeWithinBudget(acceptor, known);
    else this.shake(acceptor, known);
  }

  private shake(acceptor: TlsAcceptor, hello: Hello | null): void {
    const { secrets } = this.port.listener.shared;
    this.shaking = acceptor.accept(this.session.socket, hello, secrets, this);
  }

  private shakeWithinBudget(acceptor: TlsAcceptor, hello: Hello | null): void {
    const { session, port } = this;
    const { tlsBudget } = port.listener.shared;
    const { clock } = session.socket.driver;
    const delay = tlsBudget.enter(clock.now, port.settings.handshakeTimeout);
    if (delay === null) return this.fail('the limit on TLS connections is reached');
    session.watch(tlsBudget);
    if (delay === 0) return this.shake(acceptor, hello);
    session.socket.pause();
    this.shaking = clock.after(delay, () => {
      try {
        this.shake(acceptor, hello);
      } catch (error) {
        this.fail(messageOf(error));
      }
    });
  }

  private refusePlainText(): void {
    const isHttp = /^(GET|POST|HEAD|PUT) /.test(this.unread.toString('latin1', 0, 5));
    const openSslError = isHttp ? HTTP_REQUEST : WRONG_VERSION;
    this.fail('the client does not speak TLS', 'refused', { openSslError });
  }

  private giveBack(): void {
    if (this.bytes.length > 0) this.session.socket.pushBack(this.unread);
    this.bytes.release();
  }

  private finish(): void {
    this.stage = 'over';
    this.timer.cancel();
    this.giveBack();
    this.port.serve(this);
  }

  /** A null reason is not logged. */
  private fail(
    reason: string | null,
    cause: HandshakeFault['cause'] = 'refused',
    fault: TlsFault = {},
  ): void {
    const {
      stage,
      port,
      session: { socket, source },
    } = this;
    if (stage === 'over') return;
    this.stage = 'over';
    this.timer.cancel();
    this.shaking?.cancel();
    socket.close();
    const inHeader = stage === 'proxy' || stage === 'netscaler';
    this.session.handshakeFault = { stage: inHeader ? stage : 'tls', cause, reason, ...fault };
    if (reason !== null) {
      const [kind, what] = inHeader
        ? ['bad_proxy_header', `the ${stage === 'proxy' ? 'PROXY' : 'NetScaler'} header is refused`]
        : ['tls_failed', 'the TLS handshake failed'];
      port.listener.counters.countFailure(kind);
      socket.driver.complaints.warn(
        inHeader ? 'listener' : 'tls',
        `${port.listener.name}: ${formatAddress(source)}: ${what}: ${reason}`,
      );
    }
    port.onClosed(this);
  }
}
