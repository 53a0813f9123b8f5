// Sends a backlog's lines on a connection, which it makes whenever there are some to send.
import net from 'node:net';
import { Timer, type TimerOwner } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint } from '../../net/address.js';
import type { LogConnection, LogOutput, LogTls } from '../../stream/listener.js';
import { Lookup, type LookupUser } from '../../net/lookup.js';
import { Backlog } from './backlog.js';
import type { LogHost } from './ring.js';

const RECONNECT_DELAY = 1000;
/** How long a reader whose name has moved has to take the lines that were written to it. */
const PARTING_TIME = 5000;
const OWN_BACKLOG_SIZE = 1024 * 1024;
/** Lines for an absent reader are given up when no other has followed them for this long. */
const PATIENCE = 60_000;

export class Sender implements TimerOwner, LookupUser {
  /** The number of the next line to send. */
  next: number;
  private lost = 0;
  private state: 'idle' | 'connecting' | 'open' | 'resting' = 'idle';
  private warned = false;
  private socket: net.Socket | null = null;
  private onSettled: (() => void) | null = null;
  private readonly target: Lookup;
  private readonly timer: Timer;

  constructor(
    private readonly backlog: Backlog,
    readonly settings: LogConnection,
    private readonly host: LogHost,
  ) {
    const { clock } = host;
    this.timer = new Timer(clock, this);
    this.target = new Lookup(settings.address, clock, this);
    this.next = backlog.first;
    backlog.watchers.add(this.pump);
    this.pump();
  }

  /** Those that a write failed on, and those that left the backlog before their turn. */
  get dropped(): number {
    return this.lost + Math.max(this.backlog.first - this.next, 0);
  }

  get connected(): boolean {
    return this.socket !== null;
  }

  onMove(): void {
    if (this.state !== 'open') return;
    this.socket?.destroySoon();
    this.timer.start(PARTING_TIME);
  }

  /** Resolves when the kernel has every line, or the reader has proved absent. */
  flush(): Promise<void> {
    return new Promise((resolve) => {
      this.onSettled = resolve;
      this.checkSettled();
    });
  }

  skipLost(): void {
    this.lost = this.dropped;
    this.next = Math.max(this.next, this.backlog.first);
  }

  close(): void {
    this.backlog.watchers.delete(this.pump);
    this.timer.cancel();
    const { socket } = this;
    this.socket = null;
    socket?.destroy();
  }

  onTimer(): void {
    if (this.state === 'resting') {
      this.state = 'idle';
      this.pump();
    } else {
      this.socket?.destroy(this.state === 'connecting' ? new Error('timed out') : undefined);
    }
  }

  private readonly pump = (): void => {
    const { backlog, socket, settings } = this;
    this.skipLost();
    if (this.state === 'idle' && this.next < backlog.end) return this.connect();
    if (this.state !== 'open' || socket === null) return;
    while (this.next < backlog.end && socket.writable && !socket.writableNeedDrain) {
      const line = backlog.at(this.next++);
      const framed = settings.octetCounting ? `${line.length - 1} ${line.slice(0, -1)}` : line;
      socket.write(framed, 'latin1', this.written);
      this.timer.start(settings.idleTimeout);
    }
  };

  private readonly written = (error?: Error | null): void => {
    if (error) this.lost++;
    this.checkSettled();
  };

  private checkSettled(): void {
    const done = this.next === this.backlog.end && !this.socket?.writableLength;
    if (done || this.state === 'resting') this.onSettled?.();
  }

  private readonly lookup: net.LookupFunction = (_name, { all }, callback) => {
    const answer = (): void => {
      const { endpoints, error } = this.target;
      const found = endpoints.map(({ host }) => ({ address: host, family: net.isIP(host) }));
      if (found.length === 0) callback(new Error(error), []);
      else if (all === true) callback(null, found);
      else callback(null, found[0].address, found[0].family);
    };
    // Node expects no answer before `connect` has returned.
    this.target.resolve(() => queueMicrotask(answer));
  };

  private connect(): void {
    const { address, connectTimeout, tls } = this.settings;
    const { family, host, port } = address;
    const socket = net.connect(
      family === 'unix' ? { path: host } : { host, port, noDelay: true, lookup: this.lookup },
    );
    this.state = 'connecting';
    this.timer.start(connectTimeout);
    this.adopt(socket);
    socket.on('connect', () => {
      const { remoteAddress } = socket;
      if (remoteAddress !== undefined) this.target.prefer(ipEndpoint(remoteAddress, port));
      if (tls === null) this.begin(socket);
      else this.secure(socket, tls);
    });
  }

  private secure(plain: net.Socket, { connector, sni }: LogTls): void {
    const { family, host } = this.settings.address;
    const { clock, shared } = this.host;
    const name = sni ?? (family === 'name' ? host : '');
    const target = { sni: name, host, alpn: undefined, prefix: null, slot: { session: null } };
    const onFailure = (reason: string): void => {
      this.complain(reason);
      plain.destroy();
    };
    try {
      connector.shake(() => plain, target, shared.secrets, clock.now, {
        onSecure: (secure) => this.begin(this.adopt(secure)),
        onFailure,
        onException: (error) => onFailure(messageOf(error)),
      });
    } catch (error) {
      onFailure(messageOf(error));
    }
  }

  private adopt(socket: net.Socket): net.Socket {
    this.socket = socket.unref();
    socket.on('error', ({ message }) => this.complain(message));
    return socket.on('close', () => {
      if (this.socket !== socket) return;
      this.socket = null;
      this.state = 'resting';
      this.host.clock.tick();
      this.timer.start(RECONNECT_DELAY);
      this.checkSettled();
    });
  }

  private begin(socket: net.Socket): void {
    const proceed = (): void => {
      this.host.clock.tick();
      this.state = 'open';
      this.warned = false;
      this.pump();
    };
    socket.resume().on('drain', proceed);
    proceed();
  }

  private complain(reason: string): void {
    const where = formatAddress(this.settings.address);
    if (!this.warned) this.host.diagnostics.warn('log', `cannot send to ${where}: ${reason}`);
    this.warned = true;
  }
}

/** One reader, with a backlog of its own. */
export class StreamOutput implements LogOutput, TimerOwner {
  private readonly backlog = new Backlog(OWN_BACKLOG_SIZE);
  private readonly sender: Sender;
  private readonly timer: Timer;

  constructor(settings: LogConnection, host: LogHost) {
    this.sender = new Sender(this.backlog, settings, host);
    this.timer = new Timer(host.clock, this);
  }

  get dropped(): number {
    return this.sender.dropped;
  }

  write(line: string): void {
    this.backlog.add(line);
    this.backlog.dropBefore(this.sender.next);
    this.timer.start(PATIENCE);
  }

  flush(): Promise<void> {
    return this.sender.flush();
  }

  onTimer(): void {
    this.backlog.dropBefore(this.backlog.end);
    this.sender.skipLost();
  }
}
