// A reverse bind: it dials a server, and takes requests on those connections.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { PREFACE } from '../../http/h2/frames.js';
import { UNNAMED } from '../../net/address.js';
import type { Driver, ListeningSocket } from '../../net/driver.js';
import type { Socket } from '../../net/socket.js';
import { Link } from '../../upstream/link.js';
import { protocolOn } from '../../upstream/muxes.js';
import type { Server } from '../../upstream/server.js';
import { USUAL_LEG, type Leg } from '../../upstream/transport.js';
import { processContext } from '../kinds/settings.js';
import type { Port } from './port.js';
import { serverNamed } from './reverse.js';

/** The least time from one round of dials to the next. */
const REDIAL_INTERVAL = 1000;

/** Stands in the place of a port's listening socket, and keeps the bind's number of connections open. */
export class Dialer implements ListeningSocket, TimerOwner {
  readonly fd = -1;
  readonly local = UNNAMED;
  /** Each with the timer of its timeout. */
  private readonly links = new Map<Link, Timer>();
  private readonly timer: Timer;
  private dialedAt = -Infinity;
  private closed = false;

  constructor(
    private readonly port: Port,
    private readonly driver: Driver,
    private readonly serverName: string,
  ) {
    this.timer = new Timer(driver.clock, this);
    this.reopen();
  }

  /** A connection may be lacking. */
  reopen(): void {
    if (this.closed) return;
    this.timer.start(Math.max(this.dialedAt + REDIAL_INTERVAL - this.driver.clock.now, 0));
  }

  onTimer(): void {
    const { bind, connections, listener } = this.port;
    const { gate } = listener.shared;
    if (gate.starting) return void gate.waiting.add(this);
    const wanted = Math.min(bind.reverseConnections, bind.maxConnections);
    const lacking = wanted - connections.size - this.links.size;
    if (lacking <= 0) return;
    this.dialedAt = this.driver.clock.now;
    try {
      for (let count = 0; count < lacking; count++) this.dial();
    } catch (error) {
      this.complain(messageOf(error));
    }
  }

  close(): void {
    this.closed = true;
    this.timer.cancel();
    for (const link of this.links.keys()) {
      link.cancel();
      this.forget(link);
    }
  }

  private legTo({ transport }: Server): Leg {
    const { sni, proxyHeader } = transport;
    const context = processContext(this.port.listener.shared, this.driver.clock);
    return {
      ...USUAL_LEG,
      sni: typeof sni === 'function' ? sni({ ...context, request: null }) : null,
      prefix: proxyHeader?.(null) ?? null,
    };
  }

  private dial(): void {
    const { driver } = this;
    const server = serverNamed(this.port.listener.shared, this.serverName);
    const { transport, target } = server.pool;
    const { secrets, settings } = server.cluster;
    if (transport.reverse) throw new Error('it is a reverse server, and has no address');
    const fail = (reason: string): void => {
      link.cancel();
      this.forget(link);
      this.complain(reason);
    };
    const onLinked = (socket: Socket): void => {
      if (protocolOn(socket, transport, transport.protocol) !== 'http2') {
        socket.close();
        return fail('it does not speak HTTP/2');
      }
      this.forget(link);
      this.serve(socket);
    };
    const leg = this.legTo(server);
    const link: Link = new Link(
      { driver, secrets, target, transport, leg, opaque: false, limits: settings.http2 },
      { onLinked, onLinkFailure: ({ detail }) => fail(detail) },
    );
    this.links.set(
      link,
      driver.clock.after(settings.connectTimeout, () => fail('ETIMEDOUT')),
    );
    link.start();
  }

  /** We send the preface, and our mux reads it as if the peer had. */
  private serve(socket: Socket): void {
    socket.writeText(PREFACE);
    socket.pushBack(Buffer.from(PREFACE));
    this.port.accept(socket);
    this.reopen();
  }

  private forget(link: Link): void {
    this.links.get(link)?.cancel();
    this.links.delete(link);
  }

  private complain(reason: string): void {
    const what = `${this.port.listener.name}: cannot connect to ${this.serverName}`;
    this.driver.complaints.warn('listener', `${what}: ${reason}`);
    this.reopen();
  }
}
