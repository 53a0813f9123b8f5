// The numbers of HTTP/3 (RFC 9114), and QUIC's integers.

export enum FrameType {
  Data = 0,
  Headers = 1,
  CancelPush = 3,
  Settings = 4,
  PushPromise = 5,
  GoAway = 7,
  MaxPushId = 0xd,
}

/** The first integer of a one-way stream. */
export enum StreamType {
  Control = 0,
  Push = 1,
  Encoder = 2,
  Decoder = 3,
}

export enum ErrorCode {
  NO_ERROR = 0x100,
  GENERAL_PROTOCOL_ERROR,
  INTERNAL_ERROR,
  STREAM_CREATION_ERROR,
  CLOSED_CRITICAL_STREAM,
  FRAME_UNEXPECTED,
  FRAME_ERROR,
  EXCESSIVE_LOAD,
  ID_ERROR,
  SETTINGS_ERROR,
  MISSING_SETTINGS,
  REQUEST_REJECTED,
  REQUEST_CANCELLED,
  REQUEST_INCOMPLETE,
  MESSAGE_ERROR,
  QPACK_DECOMPRESSION_FAILED = 0x200,
  QPACK_ENCODER_STREAM_ERROR,
}

export const MAX_FIELD_SECTION_SIZE = 6;

/** Ends the whole connection. */
export class ConnectionError extends Error {
  constructor(
    readonly code: ErrorCode,
    detail: string,
  ) {
    super(detail);
  }
}

export function codeName(code: number): string {
  return ErrorCode[code] ?? `0x${code.toString(16)}`;
}

/** It has a meaning, or had one in HTTP/2, so it cannot be passed over where it does not belong. */
export function isKnownFrame(type: number): boolean {
  return type <= 9 || type === FrameType.MaxPushId;
}

/** Needs up to 8 bytes. Returns the position after it. */
export function writeVarint(buffer: Buffer, at: number, value: number): number {
  if (value < 0x40) return buffer.writeUInt8(value, at);
  if (value < 0x4000) return buffer.writeUInt16BE(0x4000 + value, at);
  if (value < 0x4000_0000) return buffer.writeUInt32BE(0x8000_0000 + value, at);
  return buffer.writeBigUInt64BE((3n << 62n) + BigInt(value), at);
}

export function varints(...values: number[]): Buffer {
  const buffer = Buffer.allocUnsafe(8 * values.length);
  let at = 0;
  for (const value of values) at = writeVarint(buffer, at, value);
  return buffer.subarray(0, at);
}

export function frame(type: number, payload: Buffer): Buffer {
  return Buffer.concat([varints(type, payload.length), payload]);
}

/** Reads one integer after another, a byte at a time. Those above 2^53 are rounded. */
export class VarintReader {
  value = 0;
  private missing = 0;

  get midway(): boolean {
    return this.missing > 0;
  }

  /** Returns whether `value` is now whole. */
  take(byte: number): boolean {
    if (this.missing === 0) {
      this.missing = 1 << (byte >> 6);
      this.value = byte & 0x3f;
    } else {
      this.value = this.value * 256 + byte;
    }
    return --this.missing === 0;
  }
}

/** A payload that has only integers. */
export function readVarints(payload: Buffer): number[] {
  const reader = new VarintReader();
  const values: number[] = [];
  for (const byte of payload) if (reader.take(byte)) values.push(reader.value);
  if (reader.midway) throw new ConnectionError(ErrorCode.FRAME_ERROR, 'an integer is cut short');
  return values;
}
