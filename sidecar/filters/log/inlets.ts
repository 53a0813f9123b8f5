// The sockets of a log forwarder, and the framing of messages on its connections (RFC 6587).
import dgram from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { Timer, type TimerOwner } from '../../base/clock.js';
import { ipEndpoint, type Address, type Endpoint } from '../../net/address.js';
import type { Driver } from '../../net/driver.js';
import { NO_HANDLER, type Socket } from '../../net/socket.js';

const MAX_MESSAGE = 65_535;
const MAX_WAITING = 1024;

export interface InletAddress {
  /** Two with one key are the same socket. */
  readonly key: string;
  readonly datagrams: boolean;
  readonly address: Address;
  readonly backlog: number;
  readonly fd?: number;
  readonly fileMode?: number;
}

export interface InletSettings {
  readonly maxConnections: number;
  readonly clientTimeout: number;
  readonly newlineFraming: boolean;
}

export interface Inlet {
  readonly local: Endpoint;
  close(): void;
}

/** Cuts a connection's bytes into messages. */
export class Framer {
  private pending = '';

  /** Throws if the bytes can be no message. */
  *feed(text: string, newlinesOnly: boolean): Generator<string> {
    const all = this.pending + text;
    let at = 0;
    while (at < all.length) {
      const counted = !newlinesOnly && all[at] >= '0' && all[at] <= '9';
      const mark = all.indexOf(counted ? ' ' : '\n', at);
      const head = all.slice(at, mark < 0 ? undefined : mark);
      if (counted && !/^\d{1,10}$/.test(head)) throw new Error('a message has a bad length');
      if ((counted ? Number(head) : head.length) > MAX_MESSAGE)
        throw new Error(`a message has more than ${MAX_MESSAGE} bytes`);
      const end = mark + 1 + (counted ? Number(head) : 0);
      if (mark < 0 || end > all.length) break;
      yield counted ? all.slice(mark + 1, end) : head;
      at = end;
    }
    this.pending = all.slice(at);
  }
}

class Connection implements TimerOwner {
  private readonly framer = new Framer();
  private readonly timer: Timer;

  constructor(
    private readonly socket: Socket,
    private readonly owner: Inlets,
  ) {
    this.timer = new Timer(socket.driver.clock, this);
    socket.handler = {
      ...NO_HANDLER,
      onData: (buffer, start, end) => this.read(buffer.toString('latin1', start, end)),
      onEnd: () => this.close(),
      onError: () => this.close(),
    };
    socket.pause();
  }

  start(): void {
    this.timer.start(this.owner.settings.clientTimeout);
    this.socket.resume();
  }

  onTimer(): void {
    this.close();
  }

  close(): void {
    this.timer.cancel();
    this.socket.close();
    this.owner.forget(this);
  }

  private read(text: string): void {
    const { settings, deliver } = this.owner;
    const { family, host } = this.socket.remote;
    this.timer.start(settings.clientTimeout);
    try {
      for (const message of this.framer.feed(text, settings.newlineFraming))
        deliver(message, family === 'unix' ? '' : host);
    } catch (error) {
      this.socket.driver.diagnostics.debug('log', `from ${host}: ${(error as Error).message}`);
      this.close();
    }
  }
}

/** It outlives any one version of its forwarder, which sets `settings` and `deliver`. */
export class Inlets {
  readonly open = new Map<string, Inlet>();
  private readonly reading = new Set<Connection>();
  private readonly waiting = new Set<Connection>();

  constructor(
    private readonly driver: Driver,
    public settings: InletSettings,
    public deliver: (message: string, sender: string) => void,
  ) {}

  async bind({ datagrams, address, backlog, fd, fileMode }: InletAddress): Promise<Inlet> {
    const endpoint =
      address.family === 'name'
        ? ipEndpoint((await lookup(address.host)).address, address.port)
        : address;
    if (datagrams) return this.bindDatagrams(endpoint);
    const onAccept = (socket: Socket): void => this.accept(socket);
    const inlet = await this.driver.listen(endpoint, { backlog, fd, onAccept });
    if (fileMode !== undefined && endpoint.family === 'unix' && /^[^\0]/.test(endpoint.host))
      chmodSync(endpoint.host, fileMode);
    return inlet;
  }

  forget(connection: Connection): void {
    this.waiting.delete(connection);
    this.reading.delete(connection);
    this.admit();
  }

  /** Starts to read as many waiting connections as the limit has room for. */
  admit(): void {
    for (const connection of this.waiting) {
      if (this.reading.size >= this.settings.maxConnections) return;
      this.waiting.delete(connection);
      this.reading.add(connection);
      connection.start();
    }
  }

  close(): void {
    for (const inlet of this.open.values()) inlet.close();
    this.open.clear();
    for (const connection of [...this.waiting, ...this.reading]) connection.close();
  }

  private accept(socket: Socket): void {
    if (this.waiting.size >= MAX_WAITING) return socket.reset();
    this.waiting.add(new Connection(socket, this));
    this.admit();
  }

  private async bindDatagrams({ family, host, port }: Endpoint): Promise<Inlet> {
    const socket = dgram.createSocket(family === 'ipv6' ? 'udp6' : 'udp4');
    try {
      await once(socket.bind(port, host), 'listening');
    } catch (error) {
      socket.close();
      throw error;
    }
    socket.on('error', ({ message }) => this.driver.diagnostics.warn('log', message));
    socket.on('message', (bytes, sender) => {
      this.driver.clock.tick();
      this.deliver(bytes.toString('latin1'), ipEndpoint(sender.address, 0).host);
    });
    return { local: ipEndpoint(host, socket.address().port), close: () => socket.close() };
  }
}
