// Reads the one-way streams that a peer opens: its control stream, and QPACK's two, which have nothing to say.
import { FrameReader, Treatment, type FrameHandler } from './frame-reader.js';
import {
  ConnectionError,
  ErrorCode,
  FrameType,
  isKnownFrame,
  readVarints,
  StreamType,
  VarintReader,
} from './frames.js';

export interface ControlEvents {
  onSettings(): void;
  onGoAway(id: number): void;
  /** The peer has sent something that serves no request. */
  onWaste(): void;
}

const MAX_CONTROL_FRAME = 4096;
/** The one instruction that an encoder can give a table with no room: to have no room. */
const NO_CAPACITY = 0x20;

export class ControlReader implements FrameHandler {
  /** By stream id: its type, or as much of that as has come. QUIC limits how many are open. */
  private readonly types = new Map<number, number | VarintReader>();
  private readonly opened = new Set<StreamType>();
  private readonly frames = new FrameReader(this);
  private hasSettings = false;
  private lastGoAway = Infinity;

  constructor(
    private readonly events: ControlEvents,
    private readonly peer: 'client' | 'server',
  ) {}

  /** Throws a ConnectionError. */
  read(id: number, buffer: Buffer, end: number, ends: boolean): void {
    let type = this.types.get(id) ?? new VarintReader();
    let at = 0;
    while (typeof type !== 'number' && at < end)
      if (type.take(buffer[at++])) type = this.open(type.value);
    this.types.set(id, type);
    if (type === StreamType.Control) this.frames.read(buffer, at, end);
    else if (type === StreamType.Encoder) this.checkEncoder(buffer.subarray(at, end));
    else this.events.onWaste();
    if (!ends) return;
    this.types.delete(id);
    if (typeof type === 'number' && this.opened.has(type))
      throw new ConnectionError(ErrorCode.CLOSED_CRITICAL_STREAM, 'a critical stream has ended');
  }

  onFrameStart(type: number, length: number): Treatment {
    if (!this.hasSettings && type !== FrameType.Settings)
      throw new ConnectionError(ErrorCode.MISSING_SETTINGS, 'a frame before the settings');
    this.events.onWaste();
    if (!isKnownFrame(type)) return Treatment.Skip;
    const fits =
      type === FrameType.GoAway ||
      type === FrameType.CancelPush ||
      (type === FrameType.Settings && !this.hasSettings) ||
      (type === FrameType.MaxPushId && this.peer === 'client');
    if (!fits)
      throw new ConnectionError(ErrorCode.FRAME_UNEXPECTED, `frame ${type} on the control stream`);
    if (length > MAX_CONTROL_FRAME)
      throw new ConnectionError(ErrorCode.EXCESSIVE_LOAD, 'a control frame that is too large');
    return Treatment.Collect;
  }

  onPayload(): void {}

  onFrame(type: number, payload: Buffer): void {
    const values = readVarints(payload);
    if (type === FrameType.Settings ? values.length % 2 !== 0 : values.length !== 1)
      throw new ConnectionError(ErrorCode.FRAME_ERROR, `frame ${type} has a wrong length`);
    if (type === FrameType.Settings) this.takeSettings(values.filter((_, at) => at % 2 === 0));
    else if (type === FrameType.GoAway) this.takeGoAway(values[0]);
    else if (type === FrameType.CancelPush)
      throw new ConnectionError(ErrorCode.ID_ERROR, 'there is no push to cancel');
  }

  private open(type: number): number {
    if (type > StreamType.Decoder) return type;
    if (type === StreamType.Push && this.peer === 'server')
      throw new ConnectionError(ErrorCode.ID_ERROR, 'a push that was not allowed');
    if (type === StreamType.Push || this.opened.has(type))
      throw new ConnectionError(
        ErrorCode.STREAM_CREATION_ERROR,
        `a needless stream of type ${type}`,
      );
    this.opened.add(type);
    return type;
  }

  private checkEncoder(bytes: Buffer): void {
    this.events.onWaste();
    if (bytes.some((byte) => byte !== NO_CAPACITY))
      throw new ConnectionError(ErrorCode.QPACK_ENCODER_STREAM_ERROR, 'there is no dynamic table');
  }

  /** No value matters to a side that uses no table, push or extension. */
  private takeSettings(ids: readonly number[]): void {
    const ofHttp2 = ids.some((id) => id === 0 || (id >= 2 && id <= 5));
    if (ofHttp2 || new Set(ids).size < ids.length)
      throw new ConnectionError(ErrorCode.SETTINGS_ERROR, 'a reserved or repeated setting');
    this.hasSettings = true;
    this.events.onSettings();
  }

  private takeGoAway(id: number): void {
    if (id > this.lastGoAway || (this.peer === 'server' && id % 4 !== 0))
      throw new ConnectionError(ErrorCode.ID_ERROR, 'GOAWAY with an invalid id');
    this.lastGoAway = id;
    this.events.onGoAway(id);
  }
}
