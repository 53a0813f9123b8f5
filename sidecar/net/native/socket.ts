// A socket of the native driver.
import net from 'node:net';
import { UNNAMED, type Endpoint } from '../address.js';
import { ByteQueue } from '../byte-queue.js';
import { Socket, WRITE_HIGH_WATER } from '../socket.js';
import { errorCode, localEndpoint, Watch } from './addon.js';
import type { NativeDriver } from './driver.js';
import { IN_PIPE, SPLICE_THRESHOLD } from './pipe.js';
import { NO_SEGMENT, type Chain } from './write-batch.js';

const SOCKET_ERROR = /^E(CONN|TIMEDOUT|PIPE|HOST|NET)/;

export class NativeSocket extends Socket implements Chain {
  first = NO_SEGMENT;
  last = NO_SEGMENT;
  private chainLength = 0;
  /** What the kernel or the batch had no room for. It comes after the chain. */
  private backlog: ByteQueue | null = null;

  constructor(
    private readonly native: NativeDriver,
    public fd: number,
    private watching: Watch,
    readonly remote: Endpoint,
    private knownLocal: Endpoint | null,
  ) {
    super(native);
  }

  get local(): Endpoint {
    return (this.knownLocal ??= this.fd < 0 ? UNNAMED : localEndpoint(this.native.loop, this.fd));
  }

  override get splices(): boolean {
    return true;
  }

  write(buffer: Buffer, start: number, end: number): void {
    if (!this.writable || this.writeError !== '') return;
    if (buffer === IN_PIPE) return this.writePiped(end - start);
    if (this.backlog === null && this.native.batch.addBytes(this, buffer, start, end)) {
      this.chained(end - start);
    } else {
      this.openBacklog().append(buffer, start, end);
    }
  }

  writeText(latin1: string): void {
    if (!this.writable || this.writeError !== '') return;
    if (this.backlog === null && this.native.batch.addText(this, latin1)) {
      this.chained(latin1.length);
    } else {
      this.openBacklog().appendText(latin1);
    }
  }

  /** The batch has been flushed: keeps what the kernel did not take. It calls no handler. */
  collect(): void {
    if (this.first === NO_SEGMENT) return;
    const batch = this.native.batch;
    const sent = batch.result(this);
    if (sent < 0) {
      this.writeError = errorCode(sent);
    } else if (sent < this.chainLength) {
      const rest = new ByteQueue(this.native.buffers);
      batch.copyRest(this, sent, rest);
      const later = this.backlog;
      if (later !== null) rest.append(later.buffer, later.start, later.end);
      this.backlog = rest;
    }
    this.first = this.last = NO_SEGMENT;
    this.chainLength = 0;
  }

  onRead(start: number, end: number): void {
    this.receive(this.native.batch.arena, start, end);
    if (end - start >= SPLICE_THRESHOLD && this.unseenBytes >= SPLICE_THRESHOLD)
      this.watch(this.watching | Watch.Ask);
  }

  /** What is not spliced here is reported again, to the usual read. */
  onReadable(): void {
    const { pipe } = this.native;
    const most = this.unseenBytes;
    const size = most > 0 ? pipe.fill(this.fd, most) : 0;
    if (size < SPLICE_THRESHOLD || size === most) this.watch(this.watching & ~Watch.Ask);
    // A socket's error is reported only once. Other errors are the pipe's.
    if (size < 0 && SOCKET_ERROR.test(errorCode(size))) this.receiveEnding(errorCode(size));
    try {
      if (size > 0) this.handler.onData(IN_PIPE, 0, size);
    } finally {
      pipe.clear();
    }
  }

  onConnected(): void {
    this.watch(Watch.Read);
    this.handler.onConnect();
  }

  onInputEnd(): void {
    this.receiveEnding('');
  }

  protected get hasUnsent(): boolean {
    return this.first !== NO_SEGMENT || this.backlog !== null || this.writeError !== '';
  }

  protected flush(): void {
    if (this.backlog !== null && this.first === NO_SEGMENT) this.sendBacklog(this.backlog);
  }

  protected setReading(reading: boolean): void {
    if (this.watching === Watch.Connect) return;
    this.watch(reading ? this.watching | Watch.Read : this.watching & Watch.Write);
  }

  protected sendFin(): void {
    this.native.loop.shutdown(this.fd);
  }

  protected toNode(): net.Socket {
    const { fd } = this;
    this.watch(Watch.Nothing);
    this.native.disown(fd);
    this.fd = -1;
    return new net.Socket({ fd, allowHalfOpen: true, readable: true, writable: true });
  }

  protected release(reset: boolean): void {
    this.native.batch.drop(this);
    this.backlog = null;
    if (this.fd >= 0) this.native.closeSoon(this.fd, reset);
    this.fd = -1;
  }

  private writePiped(size: number): void {
    const { pipe } = this.native;
    const sent = this.hasUnsent ? 0 : pipe.send(this.fd, size);
    if (sent < 0) {
      this.writeError = errorCode(sent);
      this.native.schedule(this);
    } else if (sent < size) {
      pipe.copyTo(this.openBacklog(), size - sent);
    }
  }

  private chained(size: number): void {
    if (this.chainLength === 0) this.native.enlist(this);
    this.chainLength += size;
    if (this.chainLength > WRITE_HIGH_WATER) this.block();
  }

  private openBacklog(): ByteQueue {
    if (this.backlog !== null) return this.backlog;
    const backlog = (this.backlog = new ByteQueue(this.native.buffers));
    this.native.schedule(this);
    this.block();
    return backlog;
  }

  private sendBacklog(backlog: ByteQueue): void {
    if (this.writeError === '') {
      const sent = this.native.loop.send(this.fd, backlog.buffer, backlog.start, backlog.end);
      if (sent < 0) this.writeError = errorCode(sent);
      else backlog.start += sent;
    }
    if (backlog.length > 0 && this.writeError === '') {
      this.watch(this.watching | Watch.Write);
      this.block();
    } else {
      backlog.release();
      this.backlog = null;
      this.watch(this.watching & ~Watch.Write);
    }
  }

  private watch(wanted: Watch): void {
    if (wanted === this.watching || this.fd < 0) return;
    this.native.loop.watch(this.fd, this.watching, wanted);
    this.watching = wanted;
  }
}
