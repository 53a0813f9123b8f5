// A socket of the portable driver. One turn's writes are joined, and given to Node as one.
import type net from 'node:net';
import { ipEndpoint, UNNAMED, type Endpoint } from '../address.js';
import { ByteQueue } from '../byte-queue.js';
import type { Driver } from '../driver.js';
import { readLatin1 } from '../latin1.js';
import { Socket, WRITE_HIGH_WATER } from '../socket.js';
import { divertWriteErrors, restoreWriteErrors } from './write-errors.js';

/** Up to this size bytes join the text, since Node writes a short string without allocating. */
const TEXT_LIMIT = 2048;

function endpointOf(host: string | undefined, port: number | undefined): Endpoint {
  return host === undefined ? UNNAMED : ipEndpoint(host, port ?? 0);
}

export function fdOf(owner: net.Socket | net.Server): number {
  return (owner as { _handle?: { fd: number } | null })._handle?.fd ?? -1;
}

export class NodeSocket extends Socket {
  /** How much Node may hold unsent before the socket counts as blocked. */
  protected readonly slack: number = 0;
  private handedOver = false;
  private text = '';
  /** Once there are any, later text joins them too, which keeps the order. */
  private bytes: ByteQueue | null = null;
  private reading = true;
  private awaitingDrain = false;

  constructor(
    driver: Driver,
    protected readonly raw: net.Socket,
    readonly remote: Endpoint,
    private knownLocal: Endpoint | null,
  ) {
    super(driver);
    raw.on('end', () => this.guard(() => this.receiveEnding('')));
    raw.on('error', (error: NodeJS.ErrnoException) => {
      this.guard(() => this.receiveEnding(error.code ?? 'EIO'));
    });
    divertWriteErrors(raw, (code) => {
      this.writeError ||= code;
      driver.schedule(this);
    });
  }

  static accepted(driver: Driver, raw: net.Socket, local: Endpoint | null): NodeSocket {
    const socket = new NodeSocket(
      driver,
      raw,
      endpointOf(raw.remoteAddress, raw.remotePort),
      local,
    );
    raw.on('data', (chunk: Buffer) => socket.onRead(chunk, chunk.length));
    return socket;
  }

  get fd(): number {
    return fdOf(this.raw);
  }

  get local(): Endpoint {
    return (this.knownLocal ??= endpointOf(this.raw.localAddress, this.raw.localPort));
  }

  /** Runs the handling of one of Node's events. */
  guard(work: () => void): void {
    this.driver.clock.tick();
    try {
      work();
    } catch (error) {
      this.driver.contain(this, error);
    }
  }

  /** As `guard`, without a closure for each read. */
  onRead(buffer: Buffer, length: number): void {
    this.driver.clock.tick();
    try {
      this.receive(buffer, 0, length);
    } catch (error) {
      this.driver.contain(this, error);
    }
  }

  write(buffer: Buffer, start: number, end: number): void {
    if (!this.writable || this.writeError !== '') return;
    if (this.bytes === null && end - start <= TEXT_LIMIT) {
      this.text += readLatin1(buffer, start, end);
    } else {
      if (this.bytes === null) {
        this.bytes = new ByteQueue(this.driver.buffers);
        this.bytes.appendText(this.text);
        this.text = '';
      }
      this.bytes.append(buffer, start, end);
    }
    this.wrote();
  }

  writeText(latin1: string): void {
    if (!this.writable || this.writeError !== '') return;
    if (this.bytes === null) this.text += latin1;
    else this.bytes.appendText(latin1);
    this.wrote();
  }

  protected get hasUnsent(): boolean {
    return this.awaitingDrain;
  }

  protected flush(): void {
    const { raw, bytes, text } = this;
    this.text = '';
    this.bytes = null;
    if (raw.destroyed || this.writeError !== '') return;
    if (bytes !== null) raw.write(bytes.buffer.subarray(0, bytes.end), () => bytes.release());
    else if (text !== '') raw.write(text, 'latin1');
    const overSlack = raw.writableLength > this.slack;
    // A FIN or a close waits for the last byte.
    const ending = !this.writable && raw.writableLength > 0;
    if ((overSlack || ending) && !this.awaitingDrain) this.awaitDrain();
    if (overSlack) this.block();
  }

  protected setReading(reading: boolean): void {
    if (reading === this.reading) return;
    this.reading = reading;
    if (reading) this.raw.resume();
    else this.raw.pause();
  }

  protected sendFin(): void {
    this.raw.end();
  }

  protected toNode(): net.Socket {
    this.handedOver = true;
    restoreWriteErrors(this.raw);
    return this.raw.removeAllListeners('data').pause();
  }

  protected release(reset: boolean): void {
    if (this.handedOver) return;
    const raw = this.raw;
    // Node can reset only an established TCP socket that it has not begun to shut down.
    const resettable = this.remote.family !== 'unix' && !raw.connecting && raw.writable;
    if (reset && resettable) raw.resetAndDestroy();
    else raw.destroy();
  }

  private wrote(): void {
    this.driver.schedule(this);
    if ((this.bytes?.length ?? this.text.length) > WRITE_HIGH_WATER) this.block();
  }

  /** Node's own 'drain' comes only past its high-water mark; an empty write's callback always does. */
  private awaitDrain(): void {
    this.awaitingDrain = true;
    this.raw.write('', () => {
      this.awaitingDrain = false;
      this.driver.schedule(this);
    });
  }
}
