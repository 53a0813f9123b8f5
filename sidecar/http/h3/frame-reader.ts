// Splits the bytes of one stream into frames.
import { VarintReader } from './frames.js';

export enum Treatment {
  Skip,
  /** To `onPayload`, piece by piece. */
  Pass,
  /** To `onFrame`, whole. The handler must have limited its length. */
  Collect,
}

/** The bytes are borrowed. Each may throw a ConnectionError. */
export interface FrameHandler {
  onFrameStart(type: number, length: number): Treatment;
  onPayload(buffer: Buffer, start: number, end: number): void;
  onFrame(type: number, payload: Buffer): void;
}

enum Part {
  Type,
  Length,
  Payload,
}

export class FrameReader {
  private readonly integer = new VarintReader();
  private part = Part.Type;
  private type = 0;
  private missing = 0;
  private treatment = Treatment.Skip;
  private collected: Buffer | null = null;

  constructor(private readonly handler: FrameHandler) {}

  /** The stream must not end here. */
  get midway(): boolean {
    return this.part !== Part.Type || this.integer.midway;
  }

  read(buffer: Buffer, at: number, end: number): void {
    while (at < end) {
      if (this.part !== Part.Payload && !this.takeHeader(buffer[at++])) continue;
      const next = Math.min(end, at + this.missing);
      this.takePayload(buffer, at, next);
      at = next;
    }
  }

  /** Returns whether the payload is next. */
  private takeHeader(byte: number): boolean {
    if (!this.integer.take(byte)) return false;
    if (this.part === Part.Type) {
      this.type = this.integer.value;
      this.part = Part.Length;
      return false;
    }
    this.missing = this.integer.value;
    this.part = Part.Payload;
    this.treatment = this.handler.onFrameStart(this.type, this.missing);
    return true;
  }

  private takePayload(buffer: Buffer, start: number, end: number): void {
    const { missing, treatment } = this;
    this.missing -= end - start;
    if (this.missing === 0) this.part = Part.Type;
    if (treatment === Treatment.Pass && end > start) this.handler.onPayload(buffer, start, end);
    if (treatment !== Treatment.Collect) return;
    if (this.collected === null && this.missing === 0)
      return this.handler.onFrame(this.type, buffer.subarray(start, end));
    const whole = this.collected ?? Buffer.allocUnsafe(missing);
    buffer.copy(whole, whole.length - missing, start, end);
    this.collected = this.missing === 0 ? null : whole;
    if (this.missing === 0) this.handler.onFrame(this.type, whole);
  }
}
