// The frames of SPOP, whose numbers are those of the peers protocol. Bad input throws a WireError.
import { Ip } from '../../../net/ip.js';
import { clampInt, type Sample } from '../../../rules/sample.js';
import { Fault, Reader, WireError, Writer } from '../../../tables/peers/wire.js';

export enum FrameType {
  Hello = 1,
  Disconnect = 2,
  Notify = 3,
  AgentHello = 101,
  AgentDisconnect = 102,
  Ack = 103,
}

/** Why a connection ends. */
export enum Status {
  Normal = 0,
  Io = 1,
  Timeout = 2,
  TooBig = 3,
  Invalid = 4,
  NoVersion = 5,
  NoFrameSize = 6,
  BadVersion = 8,
  BadFrameSize = 9,
  Fragmented = 10,
  UnknownFrame = 12,
  Unknown = 99,
}

enum DataType {
  Null,
  Bool,
  Int32,
  Uint32,
  Int64,
  Uint64,
  Ipv4,
  Ipv6,
  Text,
  Binary,
}

export const MIN_FRAME_SIZE = 256;
export const USUAL_FRAME_SIZE = 16_380;
export const LENGTH_BYTES = 4;
const FINAL = 1;
const ABORTED = 2;
const TRUE = 0x10;
const SET_VAR = 1;
const UNSET_VAR = 2;
const SCOPES = ['proc', 'sess', 'txn', 'req', 'res'] as const;
const EMPTY = Buffer.alloc(0);

export class SpopError extends WireError {
  constructor(
    message: string,
    readonly status: Status,
  ) {
    super(message);
  }
}

export function statusOf(error: WireError): Status {
  if (error instanceof SpopError) return error.status;
  return error.fault === Fault.SizeLimit ? Status.TooBig : Status.Invalid;
}

export interface Frame {
  readonly type: number;
  readonly aborted: boolean;
  readonly streamId: number;
  readonly frameId: number;
  /** Borrowed. */
  readonly payload: Reader;
}

export interface Message {
  readonly name: string;
  readonly args: readonly (readonly [name: string, value: Sample | undefined])[];
}

/** No value removes the variable. */
export interface Assignment {
  readonly scope: (typeof SCOPES)[number];
  readonly name: string;
  readonly value: Sample | undefined;
}

// ---- Writing

function writeValue(writer: Writer, value: Sample | undefined): void {
  if (value === undefined) {
    writer.byte(DataType.Null);
  } else if (typeof value === 'boolean') {
    writer.byte(DataType.Bool | (value ? TRUE : 0));
  } else if (typeof value === 'number' || typeof value === 'bigint') {
    writer.byte(DataType.Int64);
    writer.long(BigInt(value));
  } else if (value instanceof Ip) {
    writer.byte(value.isV4 ? DataType.Ipv4 : DataType.Ipv6);
    writer.text(value.bytes.toString('latin1'));
  } else {
    writer.byte(typeof value === 'string' ? DataType.Text : DataType.Binary);
    writer.counted(value.toString('latin1'));
  }
}

function writeItem(writer: Writer, name: string, value: string | number | boolean): void {
  writer.counted(name);
  if (typeof value !== 'number') return writeValue(writer, value);
  writer.byte(DataType.Uint32);
  writer.number(value);
}

function frame(
  type: FrameType,
  streamId: number,
  frameId: number,
  fill: (writer: Writer) => void,
): Buffer {
  const writer = new Writer();
  writer.int32(0);
  writer.byte(type);
  writer.int32(FINAL);
  writer.number(streamId);
  writer.number(frameId);
  fill(writer);
  writer.bytes.writeUInt32BE(writer.length - LENGTH_BYTES);
  return writer.bytes.subarray(0, writer.length);
}

/** With no engine, it is a health check's. */
export function helloFrame(maxFrameSize: number, pipelining: boolean, engineId?: string): Buffer {
  return frame(FrameType.Hello, 0, 0, (writer) => {
    writeItem(writer, 'supported-versions', '2.0');
    writeItem(writer, 'max-frame-size', maxFrameSize);
    writeItem(writer, 'capabilities', pipelining ? 'pipelining' : '');
    if (engineId === undefined) writeItem(writer, 'healthcheck', true);
    else writeItem(writer, 'engine-id', engineId);
  });
}

export function disconnectFrame(status: Status, message: string): Buffer {
  return frame(FrameType.Disconnect, 0, 0, (writer) => {
    writeItem(writer, 'status-code', status);
    writeItem(writer, 'message', message);
  });
}

export function notifyFrame(
  streamId: number,
  frameId: number,
  messages: readonly Message[],
): Buffer {
  return frame(FrameType.Notify, streamId, frameId, (writer) => {
    for (const { name, args } of messages) {
      writer.counted(name);
      writer.byte(args.length);
      for (const [key, value] of args) {
        writer.counted(key);
        writeValue(writer, value);
      }
    }
  });
}

// ---- Reading

function readValue(reader: Reader): Sample | undefined {
  const first = reader.byte();
  const type: DataType = first & 0xf;
  switch (type) {
    case DataType.Null:
      return undefined;
    case DataType.Bool:
      return (first & TRUE) !== 0;
    case DataType.Int32:
      return Number(BigInt.asIntN(32, reader.long()));
    case DataType.Uint32:
    case DataType.Int64:
    case DataType.Uint64:
      return clampInt(reader.long());
    case DataType.Ipv4:
    case DataType.Ipv6:
      return new Ip(Buffer.from(reader.text(type === DataType.Ipv4 ? 4 : 16), 'latin1'));
    case DataType.Text:
      return reader.counted();
    case DataType.Binary:
      return Buffer.from(reader.counted(), 'latin1');
    default:
      throw new WireError('a value is of an unknown type');
  }
}

export function readItems(payload: Reader): Map<string, Sample | undefined> {
  const items = new Map<string, Sample | undefined>();
  while (payload.left > 0) items.set(payload.counted(), readValue(payload));
  return items;
}

/** `offered` is the largest frame that our own hello allowed. */
export function readHello(
  { type, streamId, frameId, payload }: Frame,
  offered: number,
): { maxFrameSize: number; pipelining: boolean } {
  if (type !== FrameType.AgentHello || streamId !== 0 || frameId !== 0)
    throw new WireError('the first frame is not a hello');
  const items = readItems(payload);
  const version = items.get('version');
  const maxFrameSize = items.get('max-frame-size');
  if (typeof version !== 'string') throw new SpopError('no version', Status.NoVersion);
  if (!/^ *2\.\d+ *$/.test(version)) throw new SpopError('unsupported version', Status.BadVersion);
  if (typeof maxFrameSize !== 'number')
    throw new SpopError('no max-frame-size', Status.NoFrameSize);
  if (maxFrameSize < MIN_FRAME_SIZE || maxFrameSize > offered)
    throw new SpopError('max-frame-size is out of range', Status.BadFrameSize);
  const capabilities = String(items.get('capabilities')).split(',');
  return { maxFrameSize, pipelining: capabilities.some((one) => one.trim() === 'pipelining') };
}

export function readAssignments(payload: Reader): Assignment[] {
  const assignments: Assignment[] = [];
  while (payload.left > 0) {
    const action = payload.byte();
    const count = payload.byte();
    const scope = SCOPES.at(payload.byte());
    const known = action === SET_VAR ? count === 3 : action === UNSET_VAR && count === 2;
    if (!known || scope === undefined) throw new WireError('an action is malformed');
    const name = payload.counted();
    assignments.push({ scope, name, value: action === SET_VAR ? readValue(payload) : undefined });
  }
  return assignments;
}

/** Cuts a connection's bytes into frames. It keeps at most one, unfinished. */
export class FrameReader {
  private pending: Buffer = EMPTY;

  constructor(public maxFrameSize: number) {}

  *read(chunk: Buffer): Generator<Frame> {
    let bytes = this.pending.length === 0 ? chunk : Buffer.concat([this.pending, chunk]);
    while (bytes.length >= LENGTH_BYTES) {
      const length = bytes.readUInt32BE();
      if (length > this.maxFrameSize) throw new WireError('a frame is too big', Fault.SizeLimit);
      if (bytes.length < LENGTH_BYTES + length) break;
      const payload = new Reader(bytes, LENGTH_BYTES, LENGTH_BYTES + length);
      const type = payload.byte();
      const flags = payload.int32();
      if ((flags & FINAL) === 0) throw new SpopError('a frame is a fragment', Status.Fragmented);
      const aborted = (flags & ABORTED) !== 0;
      yield { type, aborted, streamId: payload.number(), frameId: payload.number(), payload };
      bytes = bytes.subarray(LENGTH_BYTES + length);
    }
    this.pending = bytes.length === 0 ? EMPTY : Buffer.from(bytes);
  }
}
