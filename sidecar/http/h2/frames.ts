// The vocabulary of HTTP/2 frames (RFC 9113, sections 4, 6 and 7).

export const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
export const HEADER_SIZE = 9;
/** We never advertise more, and never send more, whatever the peer allows. */
export const MAX_FRAME = 16_384;
export const DEFAULT_WINDOW = 65_535;
/** The largest window, and the largest stream id. */
export const MAX_31_BITS = 0x7fffffff;

export enum FrameType {
  Data,
  Headers,
  Priority,
  Reset,
  Settings,
  PushPromise,
  Ping,
  GoAway,
  WindowUpdate,
  Continuation,
}

export const END_STREAM = 0x1;
export const ACK = 0x1;
export const END_HEADERS = 0x4;
export const PADDED = 0x8;
export const HAS_PRIORITY = 0x20;

export enum Setting {
  TableSize = 1,
  EnablePush = 2,
  MaxStreams = 3,
  StreamWindow = 4,
  MaxFrame = 5,
  MaxHeaderList = 6,
  ExtendedConnect = 8,
}

export enum ErrorCode {
  NO_ERROR,
  PROTOCOL_ERROR,
  INTERNAL_ERROR,
  FLOW_CONTROL_ERROR,
  SETTINGS_TIMEOUT,
  STREAM_CLOSED,
  FRAME_SIZE_ERROR,
  REFUSED_STREAM,
  CANCEL,
  COMPRESSION_ERROR,
  CONNECT_ERROR,
  ENHANCE_YOUR_CALM,
  INADEQUATE_SECURITY,
  HTTP_1_1_REQUIRED,
}

export function codeName(code: number): string {
  return ErrorCode[code] ?? `error ${code}`;
}

/** Thrown for what ends the whole connection. */
export class ConnectionError {
  constructor(
    readonly code: ErrorCode,
    readonly detail: string,
  ) {}
}

export function protocolError(detail: string): ConnectionError {
  return new ConnectionError(ErrorCode.PROTOCOL_ERROR, detail);
}

export function read31(buffer: Buffer, at: number): number {
  return (
    ((buffer[at] & 0x7f) << 24) | (buffer[at + 1] << 16) | (buffer[at + 2] << 8) | buffer[at + 3]
  );
}
