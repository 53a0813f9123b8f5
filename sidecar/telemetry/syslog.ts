// Sends log lines over the network. What cannot be sent at once waits within a limit, or is dropped.
import dgram from 'node:dgram';
import net from 'node:net';
import type { Clock } from '../base/clock.js';
import type { Diagnostics } from '../base/diagnostics.js';
import { formatAddress, type Address } from '../net/address.js';
import type { LogOutput } from '../stream/listener.js';

const MAX_UNSENT_BYTES = 1024 * 1024;
const MAX_UNSENT_DATAGRAMS = 1024;
const RECONNECT_DELAY = 1000;
const IDLE_TIMEOUT = 60_000;

export class DatagramOutput implements LogOutput {
  dropped = 0;
  private unsent = 0;
  private onSent: (() => void) | null = null;
  private readonly socket: dgram.Socket;

  constructor(private readonly address: Address) {
    this.socket = dgram.createSocket(address.family === 'ipv6' ? 'udp6' : 'udp4').unref();
    this.socket.on('error', () => {});
  }

  write(line: string): void {
    if (this.unsent >= MAX_UNSENT_DATAGRAMS) return void this.dropped++;
    this.unsent++;
    this.socket.send(Buffer.from(line, 'latin1'), this.address.port, this.address.host, this.sent);
  }

  flush(): Promise<void> {
    return new Promise((resolve) => (this.unsent === 0 ? resolve() : (this.onSent = resolve)));
  }

  private readonly sent = (error: Error | null): void => {
    if (error) this.dropped++;
    if (--this.unsent === 0) this.onSent?.();
  };
}

/** Lines end with a newline. It connects when there is something to send. */
export class StreamOutput implements LogOutput {
  dropped = 0;
  private socket: net.Socket | null = null;
  private failedAt = -Infinity;

  constructor(
    private readonly address: Address,
    private readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {}

  write(line: string): void {
    if (!this.socket?.writable && this.clock.now - this.failedAt >= RECONNECT_DELAY) this.connect();
    if (!this.socket?.writable || this.socket.writableLength > MAX_UNSENT_BYTES) this.dropped++;
    else this.socket.write(line, 'latin1', this.sent);
  }

  flush(): Promise<void> {
    return new Promise((resolve) =>
      this.socket?.writable ? this.socket.write('', () => resolve()) : resolve(),
    );
  }

  private readonly sent = (error?: Error | null): void => {
    if (error) this.dropped++;
  };

  private connect(): void {
    const { family, host, port } = this.address;
    const socket = (this.socket = net.connect(family === 'unix' ? { path: host } : { host, port }));
    socket
      .unref()
      .resume()
      .setTimeout(IDLE_TIMEOUT, () => socket.destroy());
    socket.on('connect', () => (this.failedAt = -Infinity));
    socket.on('error', ({ message }) => {
      if (this.failedAt < 0)
        this.diagnostics.warn('log', `cannot send to ${formatAddress(this.address)}: ${message}`);
      this.failedAt = this.clock.tick();
    });
  }
}
