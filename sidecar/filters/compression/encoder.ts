// Compresses one body in Node's thread pool, so that a high level delays no other stream.
import { constants, type Deflate } from 'node:zlib';
import type { Headers } from '../../http/headers.js';
import type { BodySink } from '../../http/mux.js';
import type { Direction } from '../../rules/context.js';
import type { FilterStream } from '../../stream/filter.js';
import { createEngine, memoryOf, type Coding, type Engine, type Tuning } from './algorithms.js';
import type { Budget, Caps } from './budget.js';
import { GZIP_HEADER, GzipFrame } from './gzip-frame.js';

/** The sender is stopped while this much waits for the encoder. */
const MAX_WAITING = 64 * 1024;

export interface EncoderSettings {
  readonly tuning: Tuning;
  readonly caps: Caps;
  readonly events: { bytes_in: number; bytes_out: number };
}

/** What has come while it was busy goes in as one batch, which is flushed: no byte waits for later ones. */
export class Encoder implements BodySink {
  private state: 'idle' | 'busy' | 'closed' = 'idle';
  private engine: Engine | null = null;
  private next: BodySink | null = null;
  private waiting: Buffer[] = [];
  private waitingBytes = 0;
  private begun = false;
  private ending: { trailers: Headers | null } | null = null;
  private level: number;
  private readonly frame: GzipFrame | null;

  constructor(
    private readonly stream: FilterStream,
    private readonly direction: Direction,
    private readonly coding: Coding,
    private readonly settings: EncoderSettings,
    private readonly budget: Budget,
  ) {
    this.level = settings.tuning.level;
    this.frame = coding === 'gzip' ? new GzipFrame() : null;
    budget.memory += memoryOf(coding, settings.tuning);
  }

  into(next: BodySink): this {
    this.next = next;
    return this;
  }

  data(buffer: Buffer, start: number, end: number): void {
    if (start === end || this.state === 'closed') return;
    const held = this.waitingBytes >= MAX_WAITING;
    this.waiting.push(Buffer.from(buffer.subarray(start, end)));
    this.waitingBytes += end - start;
    if (!held && this.waitingBytes >= MAX_WAITING) this.stream.holdPayload(this.direction);
    this.wake();
  }

  end(trailers: Headers | null): void {
    this.ending = { trailers };
    this.wake();
  }

  close(): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.budget.memory -= memoryOf(this.coding, this.settings.tuning);
    this.engine?.destroy();
  }

  private wake(): void {
    if (this.state !== 'idle') return;
    this.state = 'busy';
    // The rest of this read joins the batch.
    setImmediate(this.proceed);
  }

  private readonly proceed = (): void => {
    if (this.state === 'busy') this.stream.guard(() => this.work());
  };

  private work(): void {
    const engine = (this.engine ??= this.start());
    const { waiting, waitingBytes, ending } = this;
    if (waitingBytes === 0) {
      if (ending === null) this.state = 'idle';
      else engine.end();
      return;
    }
    const changed = this.adaptLevel();
    this.waiting = [];
    this.waitingBytes = 0;
    this.budget.input.add(waitingBytes);
    this.settings.events.bytes_in += waitingBytes;
    const batch = waiting.length === 1 ? waiting[0] : Buffer.concat(waiting);
    this.frame?.count(batch);
    const write = (): void => {
      if (this.state === 'closed') return;
      if (ending === null) engine.write(batch, this.proceed);
      else engine.end(batch);
    };
    if (changed) (engine as Deflate).params(this.level, constants.Z_DEFAULT_STRATEGY, write);
    else write();
    if (waitingBytes >= MAX_WAITING) this.stream.releasePayload(this.direction);
  }

  /** One step down while a cap is passed, and one up otherwise. Brotli's cannot change. */
  private adaptLevel(): boolean {
    if (this.coding === 'brotli') return false;
    const { caps, tuning } = this.settings;
    const before = this.level;
    const step = this.budget.overload(caps) === null ? 1 : -1;
    this.level = Math.max(0, Math.min(tuning.level, before + step));
    return this.level !== before;
  }

  private emit(coded: Buffer): void {
    const bytes = this.begun || !this.frame ? coded : Buffer.concat([GZIP_HEADER, coded]);
    this.begun = true;
    this.settings.events.bytes_out += bytes.length;
    this.budget.output.add(bytes.length);
    this.stream.guard(() => this.next?.data(bytes, 0, bytes.length));
  }

  private start(): Engine {
    const { stream, settings } = this;
    const engine = createEngine(this.coding, settings.tuning);
    engine.on('data', (bytes: Buffer) => this.emit(bytes));
    engine.on('end', () => {
      this.close();
      if (this.frame !== null) this.emit(this.frame.trailer());
      stream.guard(() => this.next?.end(this.ending?.trailers ?? null));
    });
    engine.on('error', (error) =>
      stream.guard(() => {
        throw error;
      }),
    );
    return engine;
  }
}
