// Sends each log line in a datagram. What the kernel does not take is dropped.
import dgram from 'node:dgram';
import { closeSync } from 'node:fs';
import { Timer, type Clock, type TimerOwner } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import { formatAddress, type Address } from '../../net/address.js';
import { errorCode, FAMILIES, loadAddon, type Addon } from '../../net/native/addon.js';
import type { LogOutput } from '../../stream/listener.js';
import { Lookup } from '../../net/lookup.js';

const MAX_UNSENT = 1024;
/** A socket is closed after this long without a line, so a target that is gone holds none. */
const IDLE_TIMEOUT = 60_000;

export class DatagramOutput implements LogOutput, TimerOwner {
  dropped = 0;
  private unsent = 0;
  private warned = false;
  private onSent: (() => void) | null = null;
  private socket: dgram.Socket | null = null;
  /** Node has no Unix datagram sockets, so those are the addon's. */
  private addon: Addon | null = null;
  private fd = -1;
  private readonly timer: Timer;
  private readonly target: Lookup;

  constructor(
    private readonly address: Address,
    clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {
    this.timer = new Timer(clock, this);
    this.target = new Lookup(address, clock);
  }

  write(line: string): void {
    if (this.unsent >= MAX_UNSENT) return void this.dropped++;
    const { family, host, port } = this.address;
    const bytes = Buffer.from(line, 'latin1');
    this.timer.start(IDLE_TIMEOUT);
    if (family === 'unix') return this.writeLocally(bytes);
    this.socket ??= dgram
      .createSocket(family === 'ipv6' ? 'udp6' : 'udp4')
      .on('error', () => {})
      .unref();
    this.unsent++;
    if (family === 'name') this.target.resolve(() => this.sendToName(bytes));
    else this.socket.send(bytes, port, host, this.sent);
  }

  flush(): Promise<void> {
    return new Promise((resolve) => (this.unsent === 0 ? resolve() : (this.onSent = resolve)));
  }

  onTimer(): void {
    if (this.unsent > 0) return this.timer.start(IDLE_TIMEOUT);
    this.socket?.close();
    if (this.fd >= 0) closeSync(this.fd);
    this.socket = null;
    this.fd = -1;
  }

  private sendToName(bytes: Buffer): void {
    const { endpoints, error } = this.target;
    const endpoint = endpoints.find(({ family }) => family === 'ipv4');
    if (endpoint === undefined) this.sent(new Error(error || 'it has no IPv4 address'));
    else this.socket?.send(bytes, endpoint.port, endpoint.host, this.sent);
  }

  private writeLocally(bytes: Buffer): void {
    const addon = (this.addon ??= loadAddon());
    if (this.fd < 0) this.fd = addon.openDatagram();
    const result =
      this.fd < 0
        ? this.fd
        : addon.sendDatagram(FAMILIES.unix, this.address.host, 0, this.fd, bytes);
    if (result < 0) this.drop(errorCode(result));
  }

  private readonly sent = (error: Error | null): void => {
    if (error) this.drop(error.message);
    if (--this.unsent === 0) this.onSent?.();
  };

  private drop(cause: string): void {
    this.dropped++;
    if (!this.warned)
      this.diagnostics.warn('log', `cannot send to ${formatAddress(this.address)}: ${cause}`);
    this.warned = true;
  }
}
