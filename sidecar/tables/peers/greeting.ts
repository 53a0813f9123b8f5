// A connection before it is a session: TLS, then the caller's hello and the answer's status.
import { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, type Endpoint } from '../../net/address.js';
import type { Socket, SocketHandler } from '../../net/socket.js';
import { parseHello } from '../../net/tls/hello.js';
import type { HandshakeEvents, TlsHandshake } from '../../net/tls/socket.js';
import type { Group } from './group.js';
import { impostureOf } from './identity.js';
import type { Failure, Peer } from './peer.js';

const TIMEOUT = 5000;
const MAX_TEXT = 2048;
const PROTOCOL = 'HAProxyS';

const STATUSES = {
  200: 'accepted',
  300: 'try again later',
  501: 'not the peers protocol',
  502: 'another version of the protocol',
  503: 'the member that is called has another name',
  504: 'the caller is no member',
} as const;

type Status = keyof typeof STATUSES;

abstract class Greeting implements SocketHandler, HandshakeEvents {
  protected socket: Socket | null = null;
  protected shaking: TlsHandshake | null = null;
  /** As Latin-1. */
  protected received = '';
  protected over = false;
  private readonly timer: Timer;

  constructor(protected readonly group: Group) {
    const onTimer = (): void => this.fail('timeout', 'the handshake took too long');
    this.timer = new Timer(group.driver.clock, { onTimer });
    this.timer.start(TIMEOUT);
  }

  protected abstract advance(socket: Socket): void;
  protected abstract report(failure: Failure, reason: string): void;

  cancel(): void {
    this.over = true;
    this.timer.cancel();
    this.shaking?.cancel();
    this.socket?.close();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.received += buffer.toString('latin1', start, end);
    if (this.socket !== null) this.advance(this.socket);
  }

  onSecure(socket: Socket): void {
    this.shaking = null;
    this.socket = socket;
    socket.handler = this;
    socket.resume();
  }

  onHandshakeFailure(reason: string): void {
    this.fail('tls', `the TLS handshake failed: ${reason}`);
  }

  onEnd(): void {
    this.fail('connect', 'it closed during the handshake');
  }

  onError(code: string): void {
    this.fail('connect', code);
  }

  onConnect(): void {}

  onBlocked(): void {}

  onDrain(): void {}

  protected shake(begin: () => TlsHandshake): void {
    try {
      this.shaking = begin();
      this.socket = null;
    } catch (error) {
      this.onHandshakeFailure(messageOf(error));
    }
  }

  /** The first `count` lines, as far as they have come. */
  protected lines(count: number): string[] {
    const lines = this.received.slice(0, MAX_TEXT).split('\n').slice(0, -1).slice(0, count);
    if (lines.length < count && this.received.length >= MAX_TEXT)
      this.fail('protocol', `its greeting has more than ${MAX_TEXT} bytes`);
    return lines.map((line) => Buffer.from(line, 'latin1').toString().replace(/\r$/, ''));
  }

  /** Leaves what came after `count` lines for the session to read. */
  protected finish(socket: Socket, count: number): void {
    let end = 0;
    for (let line = 0; line < count; line++) end = this.received.indexOf('\n', end) + 1;
    if (end < this.received.length)
      socket.pushBack(Buffer.from(this.received.slice(end), 'latin1'));
    this.socket = null;
    this.cancel();
  }

  protected fail(failure: Failure, reason: string): void {
    if (this.over) return;
    this.cancel();
    this.report(failure, reason);
  }
}

/** Our connection to a peer. */
export class Call extends Greeting {
  /** Our hello is on its way. */
  greeted = false;
  private endpoint: Endpoint | null = null;

  constructor(private readonly peer: Peer) {
    super(peer.group);
    peer.lookup.resolve(this.onResolved);
  }

  override onConnect(): void {
    const { socket, group, peer } = this;
    const { connector, sni } = group.settings;
    if (socket === null) return;
    if (this.endpoint !== null) peer.lookup.prefer(this.endpoint);
    if (connector === null) return this.greet(socket);
    const { host } = peer.address;
    const target = { sni, host, alpn: undefined, prefix: null, slot: { session: null } };
    this.shake(() => connector.connect(socket, target, group.shared.secrets, this));
  }

  override onSecure(socket: Socket): void {
    super.onSecure(socket);
    const imposture = impostureOf(socket.tls, this.peer.name, this.group.settings);
    if (imposture === null) this.greet(socket);
    else this.fail('tls', imposture);
  }

  protected advance(socket: Socket): void {
    const line = this.lines(1).at(0);
    if (line === undefined) return;
    if (!/^\d{3}$/.test(line)) return this.fail('protocol', 'its answer is no status');
    if (line === '300') {
      this.cancel();
      return this.peer.callLater();
    }
    const meaning: string | undefined = STATUSES[Number(line) as Status];
    if (line !== '200') return this.fail('refused', `it answers ${line}: ${meaning ?? 'unknown'}`);
    this.finish(socket, 1);
    this.peer.establish(socket, 'us');
  }

  protected report(failure: Failure, reason: string): void {
    if (this.endpoint !== null) this.peer.lookup.avoid(this.endpoint);
    this.peer.onFailure(failure, reason);
  }

  private readonly onResolved = (): void => {
    if (this.over) return;
    const { endpoints, error } = this.peer.lookup;
    this.endpoint = endpoints.at(0) ?? null;
    if (this.endpoint === null) this.fail('connect', `its name cannot be looked up: ${error}`);
    else this.socket = this.group.driver.connect(this.endpoint, this);
  };

  private greet(socket: Socket): void {
    const { localName } = this.group.settings;
    const hello = Buffer.from(
      `${PROTOCOL} 2.1\n${this.peer.name}\n${localName} ${process.pid} 1\n`,
    );
    socket.write(hello, 0, hello.length);
    this.greeted = true;
  }
}

/** A connection to us, from somebody who has yet to say who. */
export class Answer extends Greeting {
  private readonly from: string;
  private acceptor: Group['settings']['acceptor'];
  private spoke = false;

  constructor(group: Group, socket: Socket) {
    super(group);
    this.from = formatAddress(socket.remote);
    this.acceptor = group.settings.acceptor;
    this.socket = socket;
    socket.handler = this;
  }

  override cancel(): void {
    super.cancel();
    this.group.answers.delete(this);
  }

  protected advance(socket: Socket): void {
    this.spoke = true;
    if (this.acceptor !== null) return this.readTlsHello(socket, this.acceptor);
    const lines = this.lines(3);
    const [protocol, called, caller] = lines;
    if (this.over || lines.length === 0) return;
    if (!protocol.startsWith(`${PROTOCOL} `)) return this.refuse(socket, 501, 'protocol');
    if (!/^\S+ 2\.[01]$/.test(protocol)) return this.refuse(socket, 502, 'protocol');
    if (lines.length < 3) return;
    if (called !== this.group.settings.localName) return this.refuse(socket, 503, 'unknown');
    if (!caller.includes(' ')) return this.refuse(socket, 501, 'protocol');
    const peer = this.group.peers.get(caller.split(' ')[0]);
    if (peer === undefined) return this.refuse(socket, 504, 'unknown');
    const imposture = impostureOf(socket.tls, peer.name, this.group.settings);
    if (imposture !== null) return this.refuse(socket, 504, 'tls', imposture);
    if (peer.prefersOwnCall) {
      socket.writeText('300\n');
      return this.cancel();
    }
    socket.writeText('200\n');
    this.finish(socket, 3);
    peer.establish(socket, 'peer');
  }

  /** A port scan or a health check closes without a word, and is not worth a message. */
  protected report(failure: Failure, reason: string): void {
    if (this.spoke || failure === 'timeout') this.group.reject(failure, `${this.from}: ${reason}`);
  }

  private readTlsHello(socket: Socket, acceptor: NonNullable<Answer['acceptor']>): void {
    const bytes = Buffer.from(this.received, 'latin1');
    const hello = parseHello(bytes);
    if (hello === 'incomplete') return;
    if (hello === 'invalid' && !acceptor.allowsPlaintext)
      return this.fail('tls', 'it does not speak TLS');
    this.acceptor = null;
    if (hello === 'invalid') return this.advance(socket);
    this.received = '';
    socket.pushBack(bytes);
    this.shake(() => acceptor.accept(socket, hello, this.group.shared.secrets, this));
  }

  private refuse(
    socket: Socket,
    status: Status,
    failure: Failure,
    reason: string = STATUSES[status],
  ): void {
    socket.writeText(`${status}\n`);
    socket.linger();
    this.socket = null;
    this.fail(failure, reason);
  }
}
