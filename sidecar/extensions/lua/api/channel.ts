// One direction's payload as a script sees it: the Channel and HTTPMessage classes.
import { RequestHead, UNKNOWN_LENGTH } from '../../../http/message.js';
import type { Direction } from '../../../rules/context.js';
import { FLOW_LIMIT } from '../../../stream/flow.js';
import { Stream } from '../../../stream/stream.js';
import type { Args } from '../vm/args.js';
import { handle, WAIT, type LuaClass, type Methods, type Outcome } from '../vm/values.js';
import { HEADER_METHODS, headOf, LINE_METHODS } from './http.js';
import type { Txn } from './txn.js';

/** What a script can make of the payload that it holds. */
const MAX_EDITED_BYTES = 1024 * 1024;

/** The payload that a filter has, during one of its payload callbacks. */
export interface Window {
  text: string;
  /** The message ends after it. */
  ended: boolean;
  /** Passes bytes on at once. */
  send(text: string): void;
}

export class Channel {
  window: Window | null = null;
  /** A filter has asked for the payload. */
  filtered = false;
  /** The length that a filter has announced for the body that it makes. */
  announced: number | null = null;

  constructor(
    readonly txn: Txn,
    readonly direction: Direction,
  ) {}

  get text(): string {
    const { window, txn, direction } = this;
    return window?.text ?? txn.context.payload(direction).bytes.toString('latin1');
  }

  get full(): boolean {
    return this.text.length >= FLOW_LIMIT;
  }

  /** No more will be added to what it has. */
  get complete(): boolean {
    const { window, txn, direction } = this;
    if (window !== null) return window.ended;
    return !this.inTurn || txn.context.payload(direction).complete;
  }

  /** Returns how many bytes it has put in, or -1 if there is no room. */
  splice(start: number, count: number, added: string): number {
    const { text, window } = this;
    if (text.length - count + added.length > MAX_EDITED_BYTES) return -1;
    const next = text.slice(0, start) + added + text.slice(start + count);
    if (window !== null) window.text = next;
    else if (this.inTurn) this.session.replacePayload(this.direction, Buffer.from(next, 'latin1'));
    else return this.send(added);
    return added.length;
  }

  send(text: string): number {
    if (this.window !== null) this.window.send(text);
    else if (this.direction === 'request') return this.splice(0, 0, text);
    else this.session.downstream.data(Buffer.from(text, 'latin1'), 0, text.length);
    return text.length;
  }

  /** Before there is a server, what is put in the response goes straight to the client. */
  private get inTurn(): boolean {
    return this.direction === 'request' || this.txn.context.attempt !== null;
  }

  private get session(): Stream {
    const { context, use } = this.txn;
    if (context.mode === 'tcp' && use !== 'fetch' && context instanceof Stream) return context;
    throw new Error("only a TCP action or a filter's payload callback can change the payload");
  }
}

/** An offset below 0 counts from the end, and a length of -1 is all the rest. */
function rangeOf({ text }: Channel, args: Args, at: number): [start: number, length: number] {
  const offset = args.integer(at, 0);
  const start = offset < 0 ? text.length + offset : offset;
  const length = args.integer(at + 1, -1);
  if (start < 0 || start > text.length) throw new Error('the offset is out of range');
  if (length < -1) throw new Error('the length is out of range');
  return [start, length < 0 ? Infinity : length];
}

/** An action waits for what it lacks. Others get what there is. */
function read(channel: Channel, args: Args, byLine: boolean): string | undefined | typeof WAIT {
  const [start, length] = rangeOf(channel, args, 1);
  const text = channel.text.slice(start, start + length);
  const newline = byLine ? text.indexOf('\n') : -1;
  if (newline >= 0) return text.slice(0, newline + 1);
  const enough = length === Infinity ? !byLine && text !== '' : text.length === length;
  if (!enough && channel.txn.use === 'action' && !channel.complete) return WAIT;
  return text === '' && channel.complete ? undefined : text;
}

function take(channel: Channel, args: Args, byLine: boolean): Outcome {
  const text = read(channel, args, byLine);
  if (typeof text === 'string') channel.splice(0, text.length, '');
  return text;
}

function replace(channel: Channel, args: Args, at: number, text: string): [number, number] {
  const [start, length] = rangeOf(channel, args, at);
  const count = Math.min(length, channel.text.length - start);
  return [channel.splice(start, count, text), count];
}

const PAYLOAD_METHODS: Methods<Channel> = {
  append: (channel, args) => channel.splice(channel.text.length, 0, args.text(1)),
  prepend: (channel, args) => channel.splice(0, 0, args.text(1)),
  insert: (channel, args) => channel.splice(rangeOf(channel, args, 2)[0], 0, args.text(1)),
  set: (channel, args) => replace(channel, args, 2, args.text(1))[0],
  remove: (channel, args) => replace(channel, args, 1, '')[1],
  send: (channel, args) => channel.send(args.text(1)),
  forward({ window }, args) {
    if (window === null) throw new Error("only a filter's payload callback can forward");
    const text = window.text.slice(0, Math.max(0, args.integer(1)));
    window.text = window.text.slice(text.length);
    window.send(text);
    return text.length;
  },
  input: ({ text }) => text.length,
  // What has been passed on is not kept.
  output: () => 0,
  is_resp: ({ direction }) => direction === 'response',
  is_full: ({ full }) => full,
  may_recv: ({ full, complete }) => !full && !complete,
};

export const CHANNEL: LuaClass<Channel> = {
  name: 'Channel',
  methods: {
    ...PAYLOAD_METHODS,
    data: (channel, args) => read(channel, args, false),
    line: (channel, args) => read(channel, args, true),
    dup: ({ text, complete }) => (text === '' && complete ? undefined : text),
    get: (channel, args) => take(channel, args, false),
    getline: (channel, args) => take(channel, args, true),
    get_in_len: PAYLOAD_METHODS.input,
    get_out_len: PAYLOAD_METHODS.output,
  },
};

function setBodyLength(channel: Channel, args: Args): boolean {
  const head = headOf(channel.txn, channel.direction);
  const given = args.text(1);
  const isChunked = given === 'chunked';
  if (channel.window !== null || (!isChunked && !/^\d{1,15}$/.test(given))) return false;
  channel.announced = isChunked ? UNKNOWN_LENGTH : Number(given);
  head.headers.remove('content-length');
  if (!isChunked) head.headers.add('content-length', given);
  return true;
}

function endSetter(ended: boolean): Methods<Channel>[string] {
  return ({ window }) => {
    if (window === null) throw new Error("only a filter's payload callback can move the end");
    window.ended = ended;
  };
}

function headMethods(): Methods<Channel> {
  const all = { ...HEADER_METHODS, ...LINE_METHODS.request, ...LINE_METHODS.response };
  const methods: Methods<Channel> = {};
  for (const [name, method] of Object.entries(all)) {
    methods[name] = ({ txn, direction }, args) =>
      name in HEADER_METHODS || name in LINE_METHODS[direction]
        ? method(txn, direction, args)
        : false;
  }
  return methods;
}

export const HTTP_MESSAGE: LuaClass<Channel> = {
  name: 'HTTPMessage',
  methods: {
    ...PAYLOAD_METHODS,
    ...headMethods(),
    body: (channel, args) => read(channel, args, false),
    eom: ({ complete, window, full }) => complete && (window !== null || !full),
    set_eom: endSetter(true),
    unset_eom: endSetter(false),
    set_body_len: setBodyLength,
    get_stline({ txn, direction }) {
      const head = headOf(txn, direction);
      const version = `HTTP/${head.version}`;
      return head instanceof RequestHead
        ? { method: head.method, uri: head.target, version }
        : { version, code: String(head.status), reason: head.reason };
    },
  },
  field: (channel, name) => (name === 'channel' ? handle(CHANNEL, channel) : undefined),
};
