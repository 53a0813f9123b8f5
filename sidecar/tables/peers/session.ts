// An established session with a peer: tables flow both ways, until it fails or falls silent.
import { Timer, type Clock } from '../../base/clock.js';
import type { Socket, SocketHandler } from '../../net/socket.js';
import { readDefinition, type Definition } from './definition.js';
import { Dictionary } from './dictionary.js';
import { Feed } from './feed.js';
import { Merger } from './merge.js';
import type { Failure, Peer } from './peer.js';
import { readUpdate } from './update.js';
import {
  Control,
  Framer,
  MessageClass,
  TableMessage,
  WireError,
  Writer,
  type Reader,
} from './wire.js';

/** Milliseconds that a change waits for others to go with it. */
const BATCH_DELAY = 8;
/** Bytes that are written before requests get a turn. */
const SLICE = 64 * 1024;
const HEARTBEAT_EVERY = 2000;
/** HAProxy beats every three seconds. */
const SILENCE = 5000;
/** Clocks that are closer than this count as agreeing, so that all members order writes alike. */
const CLOCK_TOLERANCE = 1000;
const MAX_TABLES = 4096;

/** One of the peer's tables. */
interface Source {
  definition: Definition;
  /** Null if we have no table for it. */
  merger: Merger | null;
  lastId: number;
}

export class Session implements SocketHandler {
  /** By their tables' names on the wire. */
  readonly feeds = new Map<string, Feed>();
  /** Our request for a resync. */
  learning: 'due' | 'asked' | 'done' = 'due';
  /** What to add to the peer's wall clock to get ours. Null unless it is known to be a Pillion. */
  skew: number | null = null;
  private readonly clock: Clock;
  private readonly epoch: number;
  private readonly framer = new Framer((kind, type, body) => this.onMessage(kind, type, body));
  private readonly out = new Writer();
  private readonly dictionary = new Dictionary();
  private readonly sources = new Map<number, Source>();
  private readonly unacked = new Set<Source>();
  private source: Source | null = null;
  private lastFeed: Feed | null = null;
  private lastFeedId = 0;
  private taught = false;
  private owesFinish = false;
  private owesConfirm = false;
  private closed = false;
  private readonly batch: Timer;
  private readonly heartbeat: Timer;
  private readonly silence: Timer;

  constructor(
    private readonly peer: Peer,
    readonly socket: Socket,
  ) {
    const clock = (this.clock = socket.driver.clock);
    this.epoch = clock.epoch;
    const onTimerException = (): void => this.fail('closed', 'an internal error');
    this.batch = new Timer(clock, { onTimer: () => this.flush(), onTimerException });
    this.heartbeat = new Timer(clock, { onTimer: () => this.beat(), onTimerException });
    this.silence = new Timer(clock, { onTimer: () => this.fail('timeout', 'it fell silent') });
  }

  start(): void {
    this.socket.handler = this;
    this.socket.resume();
    this.heartbeat.start(HEARTBEAT_EVERY);
    this.silence.start(SILENCE);
    for (const name of this.peer.group.tables.keys()) this.follow(name);
    this.flush();
  }

  /** The group's table of that name has come, changed or gone. */
  onTable(name: string): void {
    this.follow(name);
    for (const source of this.sources.values()) this.resolve(source);
    if (this.feeds.has(name)) this.learning = 'due';
    this.wake();
  }

  /** What one slice can hold of the last changes still goes out. */
  close(): void {
    this.flush();
    this.release();
    this.socket.linger();
  }

  onData(buffer: Buffer, start: number, end: number): void {
    this.peer.counters.bytesReceived += end - start;
    this.silence.start(SILENCE);
    try {
      this.framer.feed(buffer.subarray(start, end));
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      this.out.signal(MessageClass.Error, error.fault);
      this.send();
      this.fail('protocol', error.message);
    }
  }

  onEnd(): void {
    this.fail('closed', 'it closed the session');
  }

  onError(code: string): void {
    this.fail('closed', code);
  }

  onDrain(): void {
    this.wake(1);
  }

  onConnect(): void {}

  onBlocked(): void {}

  private follow(name: string): void {
    const { peer, feeds } = this;
    const old = feeds.get(name);
    const table = peer.group.tables.get(name);
    old?.close();
    feeds.delete(name);
    if (table === undefined) return;
    const feed = new Feed(old?.id ?? ++this.lastFeedId, name, table, peer.name, () => this.wake());
    feeds.set(name, feed);
    if (this.taught) feed.teach();
  }

  private onMessage(kind: MessageClass, type: number, body: Reader): void {
    if (this.closed) return;
    if (kind === MessageClass.Control) this.onControl(type);
    else if (kind === MessageClass.Table) this.onTableMessage(type, body);
    else if (kind === MessageClass.Error) this.fail('protocol', `it reports error ${type}`);
  }

  private onControl(type: Control): void {
    if (type === Control.ResyncRequest) {
      this.owesFinish = true;
      this.teach();
    } else if (type === Control.ResyncFinished || type === Control.ResyncPartial) {
      if (this.learning === 'asked') this.learning = 'done';
      this.peer.onResync();
      this.owesConfirm = true;
      // HAProxy asks only as it starts, and takes whatever comes. So it is taught last, when our
      // tables have the later of each two writes.
      if (!this.taught) this.teach();
      this.wake();
    }
  }

  private onTableMessage(type: TableMessage, body: Reader): void {
    switch (type) {
      case TableMessage.Definition:
        return this.onDefinition(readDefinition(body));
      case TableMessage.Switch:
        this.source = this.sources.get(body.number()) ?? null;
        return;
      case TableMessage.Ack:
        return this.onAck(body.number(), body.int32() >>> 0);
      case TableMessage.Update:
      case TableMessage.NextUpdate:
      case TableMessage.TimedUpdate:
      case TableMessage.NextTimedUpdate:
        return this.onUpdate(type, body);
    }
  }

  private onAck(id: number, update: number): void {
    for (const feed of this.feeds.values()) if (feed.id === id) feed.acked = update;
  }

  private onDefinition(definition: Definition): void {
    const source = this.sources.get(definition.id) ?? { definition, merger: null, lastId: 0 };
    this.sources.set(definition.id, source);
    if (this.sources.size > MAX_TABLES)
      throw new WireError(`it has more than ${MAX_TABLES} tables`);
    if (definition.pillion !== null && this.skew === null) {
      // Only the first is measured: a later one may have waited in a queue.
      const skew = this.epoch + this.clock.now - definition.pillion.sentAt;
      this.skew = Math.abs(skew) < CLOCK_TOLERANCE ? 0 : skew;
    }
    source.definition = definition;
    this.source = source;
    this.resolve(source);
  }

  /** Finds where a table's updates go. */
  private resolve(source: Source): void {
    const { definition } = source;
    const { peer } = this;
    const feed = this.feeds.get(definition.name);
    source.merger = null;
    if (feed === undefined) return;
    const { table } = feed;
    const { keyType, keyLength, writeTo } = table.settings;
    if (
      definition.keyType !== keyType ||
      (keyType !== 'string' && definition.keySize !== keyLength)
    )
      return peer.complain(`its table ${table.name} has another kind of key, and is ignored`);
    const sender = {
      offset: (this.skew ?? 0) - this.clock.epoch,
      lostAt: peer.lostAt,
      winsTies: peer.name > peer.group.settings.localName,
    };
    const target = writeTo === undefined ? undefined : peer.group.shared.tables.get(writeTo);
    const fits = target?.settings.keyType === keyType && target.settings.keyLength === keyLength;
    source.merger = new Merger(table, definition, sender, feed.member, fits ? target : null);
    if (!feed.adapt(definition)) return;
    if (this.taught) feed.teach();
    this.wake();
  }

  private onUpdate(type: TableMessage, body: Reader): void {
    const { source } = this;
    const { counters } = this.peer;
    if (source === null) throw new WireError('an update comes before its definition');
    if (source.definition.keyType === undefined) return void counters.updatesIgnored++;
    // Even one that we have no table for may spell out a server's name.
    const update = readUpdate(type, body, source.definition, source.lastId, this.dictionary);
    source.lastId = update.id;
    if (source.merger === null) return void counters.updatesIgnored++;
    source.merger.merge(update);
    counters.updatesReceived++;
    this.unacked.add(source);
    this.wake();
  }

  private teach(): void {
    this.taught = true;
    for (const feed of this.feeds.values()) feed.teach();
    this.wake(1);
  }

  private wake(delay = BATCH_DELAY): void {
    if (!this.closed && this.clock.now + delay < this.batch.deadline) this.batch.start(delay);
  }

  /** While the socket is blocked, all that is owed waits as flags and cursors. */
  private flush(): void {
    const { out, feeds } = this;
    if (this.closed || this.socket.blocked) return;
    if (Math.abs(this.clock.epoch - this.epoch) > CLOCK_TOLERANCE)
      return this.fail('closed', 'our clock was set, so the two must be compared again');
    this.writeUpdates();
    for (const { definition, lastId } of this.unacked) {
      const start = out.beginMessage(TableMessage.Ack);
      out.number(definition.id);
      out.int32(lastId);
      out.endPart(start);
    }
    this.unacked.clear();
    if (this.learning === 'due') {
      out.signal(MessageClass.Control, Control.ResyncRequest);
      this.learning = 'asked';
    }
    if (this.owesConfirm) out.signal(MessageClass.Control, Control.ResyncConfirm);
    this.owesConfirm = false;
    if (this.owesFinish && ![...feeds.values()].some((feed) => feed.teaching)) {
      const { upToDate } = this.peer.group;
      out.signal(MessageClass.Control, upToDate ? Control.ResyncFinished : Control.ResyncPartial);
      this.owesFinish = false;
    }
    this.send();
  }

  private writeUpdates(): void {
    const { out } = this;
    const pending = [...this.feeds.values()].filter((feed) => feed.pending);
    for (const feed of pending) {
      if (!feed.announced || feed !== this.lastFeed) feed.define(out);
      this.lastFeed = feed;
      const limit = out.length + SLICE / pending.length;
      this.peer.counters.updatesSent += feed.write(out, limit, this.dictionary);
      if (feed.pending) this.wake(1);
    }
  }

  private beat(): void {
    if (!this.socket.blocked) this.out.signal(MessageClass.Control, Control.Heartbeat);
    this.send();
    this.heartbeat.start(HEARTBEAT_EVERY);
    this.wake();
  }

  private send(): void {
    const { out } = this;
    if (out.length === 0) return;
    this.peer.counters.bytesSent += out.length;
    this.socket.write(out.bytes, 0, out.length);
    out.length = 0;
  }

  private fail(failure: Failure, reason: string): void {
    if (this.closed) return;
    this.release();
    if (failure === 'protocol') this.socket.linger();
    else this.socket.reset();
    this.peer.onFailure(failure, reason);
  }

  private release(): void {
    this.closed = true;
    for (const timer of [this.batch, this.heartbeat, this.silence]) timer.cancel();
    for (const feed of this.feeds.values()) feed.close();
    this.feeds.clear();
  }
}
