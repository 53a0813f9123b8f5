// A script's class as a filter, whose callbacks stand on the one filter interface.
import type { Timer } from '../../../base/clock.js';
import { Failure } from '../../../http/failure.js';
import type { Headers } from '../../../http/headers.js';
import { UNKNOWN_LENGTH } from '../../../http/message.js';
import type { BodySink } from '../../../http/mux.js';
import type { Direction } from '../../../rules/context.js';
import { Verdict, type FilterHooks } from '../../../stream/filter.js';
import { FLOW_LIMIT } from '../../../stream/flow.js';
import type { Stream } from '../../../stream/stream.js';
import { CHANNEL, HTTP_MESSAGE, type Channel } from '../api/channel.js';
import { TXN, Txn } from '../api/txn.js';
import type { Args } from '../vm/args.js';
import { Job } from '../vm/job.js';
import { Handle, handle, Ref, type HostFunction, type Table } from '../vm/values.js';
import type { Script } from '../script.js';
import type { LuaKeyword } from './table.js';

export const FILTER_CODES = { CONTINUE: 1, WAIT: 0, ERROR: -1, FLT_CFG_FL_HTX: 1 };
const CALLBACKS = [
  'start_analyze',
  'end_analyze',
  'http_headers',
  'http_payload',
  'http_end',
  'tcp_payload',
] as const;
/** A callback that waits without saying how long is called again after this many milliseconds. */
const USUAL_WAKE_TIME = 100;

type Callback = (typeof CALLBACKS)[number];

function setFiltered(args: Args, filtered: boolean): void {
  const given = args.value(args.count);
  if (!(given instanceof Handle) || given.type !== CHANNEL) throw new Error('it needs a Channel');
  (given.self as Channel).filtered = filtered;
}

export const filterFunctions: Record<string, HostFunction> = {
  register_data_filter: (args) => setFiltered(args, true),
  unregister_data_filter: (args) => setFiltered(args, false),
};

/** The filter's part in one stream. */
class Instance implements FilterHooks {
  private readonly txn: Txn;
  private readonly begun: Channel[] = [];
  private readonly timers: Partial<Record<Direction, Timer>> = {};

  constructor(
    private readonly script: Script,
    readonly stream: Stream,
    private readonly object: Ref,
    private readonly callbacks: Table,
  ) {
    this.txn = new Txn(script, stream, 'filter');
  }

  onRequest(): Verdict {
    return this.onHead(this.txn.channels.request);
  }

  onResponse(): Verdict {
    return this.onHead(this.txn.channels.response);
  }

  onEnd(): void {
    for (const timer of Object.values(this.timers)) timer.cancel();
    try {
      for (const channel of this.begun) this.call('end_analyze', channel);
    } finally {
      this.object.release();
    }
  }

  /** Null if the script has no such callback. */
  call(name: Callback, channel: Channel): Job | null {
    const { script, txn, object } = this;
    if (!this.callbacks.has(name)) return null;
    const subject = handle(name.startsWith('http') ? HTTP_MESSAGE : CHANNEL, channel);
    const args = [object, name, handle(TXN, txn), subject];
    const job = new Job(script.vm, script.helpers.callMethod, args, {
      timeout: script.timeouts.session,
    });
    job.run();
    if (name !== 'end_analyze') txn.ending?.();
    return job;
  }

  /** Calls each in turn, again for as long as it asks to wait. Returns whether all have passed by now. */
  pass(names: readonly Callback[], channel: Channel, later: () => void): boolean {
    for (const [index, name] of names.entries()) {
      const job = this.call(name, channel);
      if (job?.result === FILTER_CODES.ERROR)
        this.stream.fail(new Failure('internal_error', 'says a Lua filter'));
      if (this.stream.over) return false;
      if (job?.result !== FILTER_CODES.WAIT) continue;
      this.after(job, channel, () => {
        if (this.pass(names.slice(index), channel, later)) later();
      });
      return false;
    }
    return true;
  }

  after({ wakeTime }: Job, { direction }: Channel, work: () => void): void {
    const { stream, timers } = this;
    timers[direction]?.cancel();
    const delay = wakeTime === Infinity ? USUAL_WAKE_TIME : Math.max(wakeTime, 1);
    timers[direction] = stream.clock.after(delay, () => stream.guard(work));
  }

  private onHead(channel: Channel): Verdict {
    const { stream } = this;
    const names: Callback[] = ['start_analyze'];
    if (stream.mode === 'http') names.push('http_headers');
    this.begun.push(channel);
    const passed = this.pass(names, channel, () => {
      this.followPayload(channel);
      stream.resume();
    });
    if (!passed) return Verdict.Pause;
    this.followPayload(channel);
    return Verdict.Continue;
  }

  /** A message with no body gets none. Only a response to HEAD may still name a length. */
  private keepBodiless(channel: Channel): void {
    const { stream } = this;
    const describesOther = channel.direction === 'response' && stream.originalMethod === 'HEAD';
    if (!describesOther) stream[channel.direction]?.headers.remove('content-length');
    channel.announced = null;
  }

  private followPayload(channel: Channel): void {
    const { stream, callbacks } = this;
    const { direction } = channel;
    const head = stream[direction];
    const edits = channel.filtered && callbacks.has(head === null ? 'tcp_payload' : 'http_payload');
    const { announced } = channel;
    if (!edits && announced === null && (head === null || !callbacks.has('http_end'))) return;
    if (head !== null && announced !== null) {
      if (head.bodyLength !== 0) head.bodyLength = announced;
      else this.keepBodiless(channel);
    } else if (edits && head !== null && head.bodyLength !== 0) {
      // The script may change the size.
      head.bodyLength = UNKNOWN_LENGTH;
      head.headers.remove('content-length');
    }
    channel.filtered = edits && head?.bodyLength !== 0;
    const transform = (next: BodySink): BodySink => new Passage(this, channel, next);
    if (direction === 'request') stream.transformRequestBody(transform);
    else stream.transformResponseBody(transform);
  }
}

/** One direction's payload on its way through the script, which may keep some back. */
class Passage implements BodySink {
  private held = '';
  private state: 'open' | 'ending' | 'ended' = 'open';
  private trailers: Headers | null = null;
  private holding = false;
  /** The script has said that the message does not end yet. */
  private postponed = false;
  private sent = 0;

  constructor(
    private readonly instance: Instance,
    private readonly channel: Channel,
    private readonly next: BodySink,
  ) {}

  data(buffer: Buffer, start: number, end: number): void {
    if (this.state === 'ended') return;
    if (!this.channel.filtered && this.held === '') return this.forward(buffer, start, end);
    this.held += buffer.toString('latin1', start, end);
    this.offer();
  }

  end(trailers: Headers | null): void {
    if (this.state === 'ended') return;
    this.state = 'ending';
    this.trailers = trailers;
    this.offer();
  }

  private offer(): void {
    const { instance, channel } = this;
    const { stream } = instance;
    if (this.state === 'ended') return;
    const job = this.ask();
    if (stream.over) return;
    const full = this.held.length >= FLOW_LIMIT;
    if (full !== this.holding) stream[full ? 'holdPayload' : 'releasePayload'](channel.direction);
    this.holding = full;
    if (job !== null && this.postponed) {
      instance.after(job, channel, () => this.offer());
    } else if (job !== null && this.held !== '') {
      if (job.wakeTime !== Infinity) instance.after(job, channel, () => this.offer());
      else if (full || this.state === 'ending')
        throw new Error('it keeps payload back when no more can come, and has set no wake_time');
    } else if (this.state === 'ending') {
      this.state = 'ended';
      if (this.sent < (channel.announced ?? 0))
        throw new Error('it has sent less than it gave to set_body_len');
      const end = (): void => this.next.end(this.trailers);
      if (stream.mode === 'tcp' || instance.pass(['http_end'], channel, end)) end();
    }
  }

  private ask(): Job | null {
    const { instance, channel } = this;
    const isTcp = instance.stream.mode === 'tcp';
    const ended = this.state === 'ending';
    const window = { text: this.held, ended, send: (text: string) => this.send(text) };
    let job: Job | null = null;
    channel.window = window;
    try {
      if (channel.filtered && (!isTcp || window.text !== ''))
        job = instance.call(isTcp ? 'tcp_payload' : 'http_payload', channel);
    } finally {
      channel.window = null;
    }
    this.postponed = ended && !window.ended;
    if (window.ended) this.state = 'ending';
    const count = typeof job?.result === 'number' ? job.result : Infinity;
    if (count < 0) instance.stream.fail(new Failure('internal_error', 'says a Lua filter'));
    this.held = window.text.slice(count);
    this.send(window.text.slice(0, count));
    return job;
  }

  private send(text: string): void {
    if (text !== '' && !this.instance.stream.over)
      this.forward(Buffer.from(text, 'latin1'), 0, text.length);
  }

  private forward(buffer: Buffer, start: number, end: number): void {
    const { announced } = this.channel;
    this.sent += end - start;
    if (announced !== null && announced !== UNKNOWN_LENGTH && this.sent > announced)
      throw new Error('it has sent more than it gave to set_body_len');
    this.next.data(buffer, start, end);
  }
}

export function filterOf(script: Script, type: Ref, parse: Ref): LuaKeyword {
  const { helpers, timeouts } = script;
  /** By the arguments of each use, what the script has made of them. */
  const configured = new WeakMap<readonly string[], Ref | undefined>();
  const configure = (args: readonly string[]): Ref | undefined => {
    if (!configured.has(args)) {
      const made = script.call(
        helpers.configureFilter,
        [type, parse, args],
        timeouts.session,
        true,
      );
      configured.set(args, made instanceof Ref ? made : undefined);
    }
    return configured.get(args);
  };
  return {
    check: (_, args) => void configure(args),
    attach(stream, args) {
      const filter = configure(args);
      const object =
        filter && script.call(helpers.callMethod, [filter, 'new'], timeouts.session, true);
      if (!(object instanceof Ref)) return null;
      const callbacks = script.call(helpers.methodsAmong, [object, CALLBACKS], timeouts.session);
      return new Instance(script, stream as Stream, object, callbacks as Table);
    },
  };
}
