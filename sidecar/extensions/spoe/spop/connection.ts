// One connection to an agent: its hellos, and the frames that await an answer on it.
import { Timer, type TimerOwner } from '../../../base/clock.js';
import type { Failure } from '../../../http/failure.js';
import type { Socket, SocketHandler } from '../../../net/socket.js';
import { WireError } from '../../../tables/peers/wire.js';
import { Link, type LinkEvents } from '../../../upstream/link.js';
import type { Pool } from '../../../upstream/pool.js';
import { SUSPECT_IDLENESS } from '../../../upstream/subpool.js';
import { USUAL_LEG } from '../../../upstream/transport.js';
import {
  disconnectFrame,
  FrameReader,
  FrameType,
  helloFrame,
  LENGTH_BYTES,
  readAssignments,
  readHello,
  readItems,
  SpopError,
  Status,
  statusOf,
  type Assignment,
  type Frame,
} from './frames.js';

/** The codes of the error variable. */
export enum ErrorCode {
  Timeout = 1,
  Resources = 2,
  TooBig = 3,
  Aborted = 4,
  /** Plus a Status. */
  Protocol = 256,
}

export interface AgentFailure {
  readonly code: number;
  readonly detail: string;
}

/** `unsent`: the agent has not seen the frame. `stale`: it closed an idle connection as the frame went. */
export type Loss = 'unsent' | 'stale' | 'sent';

export interface Terms {
  readonly engineId: string;
  readonly maxFrameSize: number;
  readonly maxWaiting: number;
  readonly helloTimeout: number;
  readonly idleTimeout: number | undefined;
}

export interface Question {
  /** The stream's number and the frame's, as `keyOf` joins them. */
  readonly key: string;
  readonly frame: Buffer;
  onAnswer(result: readonly Assignment[] | AgentFailure): void;
  onLoss(failure: AgentFailure, loss: Loss): void;
  /** The connection has turned out to have no room for it. */
  onFull(): void;
}

/** The connections of one engine to one server. */
export interface Group {
  readonly connections: Set<AgentConnection>;
  /** How many frames the latest one could have waiting. */
  capacity: number;
}

export function keyOf(streamId: number, frameId: number): string {
  return `${streamId}.${frameId}`;
}

export class AgentConnection implements LinkEvents, SocketHandler, TimerOwner {
  private state: 'connecting' | 'greeting' | 'ready' | 'closed' = 'connecting';
  private readonly waiting = new Map<string, Question>();
  /** Frames that were sent, and whose streams have stopped waiting. */
  private readonly abandoned = new Set<string>();
  private readonly frames: FrameReader;
  private readonly timer: Timer;
  private readonly link: Link;
  private socket: Socket | null = null;
  private capacity: number;
  /** It has been idle, and nothing has come since. */
  private mayBeStale = false;
  private idleSince = Infinity;

  constructor(
    private readonly pool: Pool,
    private readonly terms: Terms,
    private readonly group: Group,
  ) {
    const { target, transport, server } = pool;
    const { driver, secrets, settings } = server.cluster;
    const leg = { ...USUAL_LEG, prefix: transport.proxyHeader?.(null) ?? null };
    group.connections.add(this);
    this.capacity = group.capacity;
    this.frames = new FrameReader(terms.maxFrameSize);
    this.timer = new Timer(driver.clock, this);
    this.timer.start(
      settings.connectTimeout === Infinity ? terms.helloTimeout : settings.connectTimeout,
    );
    this.link = new Link(
      { driver, secrets, target, transport, leg, limits: settings.http2, opaque: true },
      this,
    );
    this.link.start();
  }

  /** One that is late with an answer may have stalled, so it gets no more until it has caught up. */
  get available(): boolean {
    return this.waiting.size < this.capacity && this.abandoned.size === 0 && !this.socket?.blocked;
  }

  ask(question: Question): void {
    const { frame, key } = question;
    if (this.state !== 'ready') return void this.waiting.set(key, question);
    if (frame.length - LENGTH_BYTES > this.frames.maxFrameSize)
      return question.onAnswer({
        code: ErrorCode.TooBig,
        detail: "the messages exceed the agent's max-frame-size",
      });
    this.waiting.set(key, question);
    this.idleSince = Infinity;
    this.timer.stop();
    this.socket?.write(frame, 0, frame.length);
  }

  abandon({ key }: Question): void {
    if (!this.waiting.delete(key) || this.state !== 'ready') return;
    this.abandoned.add(key);
    this.rest();
  }

  /** An answer has not come in time. What has lost this connection may have lost the idle ones too. */
  onStall(): void {
    const longAgo = this.pool.server.cluster.driver.clock.now - SUSPECT_IDLENESS;
    for (const other of this.group.connections)
      if (other.idleSince <= longAgo) other.disconnect(Status.Normal, 'normal');
  }

  onLinked(socket: Socket): void {
    const { maxFrameSize, maxWaiting, engineId, helloTimeout } = this.terms;
    const hello = helloFrame(maxFrameSize, maxWaiting > 1, engineId);
    this.state = 'greeting';
    this.socket = socket;
    this.count(1);
    this.timer.start(helloTimeout);
    socket.handler = this;
    socket.resume();
    socket.write(hello, 0, hello.length);
  }

  onLinkFailure({ detail }: Failure): void {
    this.close(Status.Io, detail);
  }

  onData(buffer: Buffer, start: number, end: number): void {
    try {
      for (const frame of this.frames.read(buffer.subarray(start, end))) {
        if (this.state === 'closed') return;
        this.onFrame(frame);
      }
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      this.mayBeStale = false;
      this.disconnect(statusOf(error), error.message);
    }
  }

  onEnd(): void {
    this.close(Status.Io, 'the agent closed the connection');
  }

  onError(code: string): void {
    this.close(Status.Io, code);
  }

  onTimer(): void {
    if (this.state === 'ready' && this.abandoned.size === 0)
      this.disconnect(Status.Normal, 'normal');
    else this.disconnect(Status.Timeout, `a timeout occurred while ${this.state}`);
  }

  onConnect(): void {}

  onBlocked(): void {}

  onDrain(): void {}

  private onFrame(frame: Frame): void {
    if (frame.type === FrameType.AgentDisconnect) {
      const code = readItems(frame.payload).get('status-code');
      const status = typeof code === 'number' && code >= 0 ? code : Status.Unknown;
      this.mayBeStale &&= status === Status.Normal || status === Status.Timeout;
      this.close(status, `the agent disconnected, with status ${status}`);
    } else if (this.state === 'greeting') {
      this.onHello(frame);
    } else if (frame.type === FrameType.Ack) {
      this.onAck(frame);
    }
  }

  private onHello(frame: Frame): void {
    const { maxFrameSize, pipelining } = readHello(frame, this.terms.maxFrameSize);
    const questions = [...this.waiting.values()];
    this.state = 'ready';
    this.frames.maxFrameSize = maxFrameSize;
    this.capacity = this.group.capacity = pipelining ? this.terms.maxWaiting : 1;
    // A callback may end the stream of a later question, which then takes itself out of `waiting`.
    for (const [index, question] of questions.entries()) {
      if (!this.waiting.delete(question.key)) continue;
      if (index < this.capacity) this.ask(question);
      else question.onFull();
    }
    this.rest();
  }

  private onAck({ streamId, frameId, aborted, payload }: Frame): void {
    const key = keyOf(streamId, frameId);
    const question = this.waiting.get(key);
    if (question === undefined && !this.abandoned.delete(key))
      throw new SpopError('an answer matches no frame', Status.UnknownFrame);
    const result = aborted
      ? { code: ErrorCode.Aborted, detail: 'the agent aborted' }
      : readAssignments(payload);
    this.waiting.delete(key);
    this.mayBeStale = false;
    question?.onAnswer(result);
    this.rest();
  }

  /** Sets how long it stays, if no stream waits on it. */
  private rest(): void {
    const { pool, terms } = this;
    if (this.state !== 'ready' || this.waiting.size > 0) return;
    if (this.abandoned.size > 0) return this.timer.start(terms.helloTimeout);
    if (!pool.server.wants(pool) || this.group.connections.size > pool.settings.maxIdle)
      return this.disconnect(Status.Normal, 'normal');
    this.mayBeStale = true;
    this.idleSince = pool.server.cluster.driver.clock.now;
    this.timer.start(terms.idleTimeout ?? pool.settings.idleTimeout);
  }

  private disconnect(status: Status, detail: string): void {
    const frame = disconnectFrame(status, detail);
    if (this.state !== 'closed') this.socket?.write(frame, 0, frame.length);
    this.close(status, detail);
  }

  private close(status: Status, detail: string): void {
    if (this.state === 'closed') return;
    const sent = this.mayBeStale ? 'stale' : 'sent';
    const loss = this.state === 'ready' ? sent : 'unsent';
    this.state = 'closed';
    this.group.connections.delete(this);
    this.timer.cancel();
    if (this.socket === null) {
      this.link.cancel();
    } else {
      this.socket.linger();
      this.count(-1);
    }
    for (const question of this.waiting.values())
      question.onLoss({ code: ErrorCode.Protocol + status, detail }, loss);
    this.waiting.clear();
  }

  private count(change: number): void {
    const { server } = this.pool;
    for (const counters of [server.liveCounters, server.cluster.liveCounters]) {
      if (change > 0) counters.connections++;
      counters.activeConnections += change;
    }
  }
}
