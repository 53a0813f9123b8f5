// Stands for the socket of a stream that has no client. Its driver never hears of it.
import type net from 'node:net';
import type { Clock } from '../base/clock.js';
import type { Endpoint } from './address.js';
import type { Driver } from './driver.js';
import { Socket } from './socket.js';
import type { TlsInfo } from './tls/info.js';

export class NoSocket extends Socket {
  readonly fd = -1;
  protected readonly hasUnsent = false;

  constructor(
    driver: Driver,
    clock: Clock,
    readonly remote: Endpoint,
    readonly local: Endpoint,
    private readonly info: TlsInfo | null,
  ) {
    const apart = { clock, sockets: new Set(), schedule() {}, forget() {} };
    super(Object.assign(Object.create(driver), apart));
  }

  override get tls(): TlsInfo | null {
    return this.info;
  }

  write(): void {}
  writeText(): void {}
  protected flush(): void {}
  protected setReading(): void {}
  protected sendFin(): void {}
  protected release(): void {}

  protected toNode(): net.Socket {
    throw new Error('it has no connection');
  }
}
