// Holds a port's new connections back while a limit of its socket, its listener or the process is reached.
import { Timer, type TimerOwner } from '../../base/clock.js';
import { NO_HANDLER, type Socket } from '../../net/socket.js';
import type { Port } from './port.js';

export class Intake implements TimerOwner {
  /** Accepted before the driver could be stopped, oldest first. At most the socket's backlog. */
  private readonly parked = new Set<Socket>();
  private timer: Timer | null = null;
  private reopening = false;

  constructor(private readonly port: Port) {}

  offer(socket: Socket): void {
    if (this.port.settings.disabled) return socket.reset();
    if (this.parked.size === 0 && this.delay(socket) === 0) return this.letIn(socket);
    if (this.parked.size >= this.port.bind.backlog) return socket.reset();
    const { shared } = this.port.listener;
    if (shared.connections >= shared.limits.maxConnections) socket.driver.tallies.heldBack++;
    const drop = (): void => {
      this.parked.delete(socket);
      socket.close();
    };
    socket.handler = { ...NO_HANDLER, onEnd: drop, onError: drop };
    socket.pause();
    this.parked.add(socket);
    this.reopen();
  }

  /** Lets in as many as the limits now allow. */
  reopen(): void {
    const { port, parked } = this;
    if (this.reopening || (parked.size === 0 && this.timer === null)) return;
    this.reopening = true;
    for (const socket of parked) {
      const delay = this.delay(socket);
      if (delay > 0) {
        (this.timer ??= new Timer(socket.driver.clock, this)).start(delay);
        port.listener.shared.gate.waiting.add(this);
        break;
      }
      parked.delete(socket);
      this.letIn(socket);
    }
    this.reopening = false;
    port.setAccepting(parked.size === 0);
  }

  onTimer(): void {
    this.reopen();
  }

  close(): void {
    for (const socket of this.parked) socket.reset();
    this.parked.clear();
    this.timer?.cancel();
  }

  private delay({ driver: { clock } }: Socket): number {
    const { listener, bind, connections } = this.port;
    const { shared, settings, counters } = listener;
    if (connections.size >= bind.maxConnections || shared.gate.starting) return Infinity;
    const own = listener.gate.delay(settings.limits, counters.activeConnections, clock.now);
    if (shared.gate.exempt.has(listener.name)) return own;
    return Math.max(own, shared.gate.delay(shared.limits, shared.connections, clock.now));
  }

  private letIn(socket: Socket): void {
    const { listener } = this.port;
    const { now } = socket.driver.clock;
    listener.gate.enter(listener.settings.limits, now);
    listener.shared.gate.enter(listener.shared.limits, now);
    this.port.accept(socket);
  }
}
