// A script's function in the place of a server: the AppletHTTP and AppletTCP classes.
import { Failure } from '../../../http/failure.js';
import { isBodiless, ownHead, UNKNOWN_LENGTH, type RequestHead } from '../../../http/message.js';
import type { Applet } from '../../../http/mux.js';
import { Outcome } from '../../../rules/context.js';
import { SLICE_BYTES } from '../../../stream/own-body.js';
import type { Stream } from '../../../stream/stream.js';
import { Inbox } from '../api/inbox.js';
import { headerTable, Reply, setStatus } from '../api/reply.js';
import { stateMethods, Txn } from '../api/txn.js';
import type { Args } from '../vm/args.js';
import { startJob, type Job } from '../vm/job.js';
import { handle, WAIT, type LuaClass, type Methods, type Ref } from '../vm/values.js';
import type { Script } from '../script.js';
import type { LuaKeyword } from './table.js';

class Service implements Applet {
  readonly txn: Txn;
  readonly inbox: Inbox;
  readonly reply = new Reply(new Map());
  private readonly job: Job;
  private blocked = false;
  private started: boolean;
  /** Of the length that the script has announced; Infinity if it has announced none. */
  private owed = Infinity;
  private bodiless = false;
  /** How much has gone of the text that a waiting `send` was given. */
  private progress = 0;

  constructor(
    private readonly script: Script,
    readonly stream: Stream,
    callee: Ref,
  ) {
    this.txn = new Txn(script, stream, 'service');
    this.inbox = new Inbox((stops) => stream[stops ? 'holdPayload' : 'releasePayload']('request'));
    this.started = stream.mode === 'tcp';
    const applet = handle(stream.mode === 'tcp' ? APPLET_TCP : APPLET_HTTP, this);
    this.job = startJob(script.vm, callee, [applet], script.timeouts.service, (error) =>
      this.onReturn(error),
    );
    stream.state.onEnd(() => this.job.cancel());
    if (stream.request?.headers.get('expect')?.toLowerCase() === '100-continue')
      stream.sendInterim(ownHead(100));
  }

  data(buffer: Buffer, start: number, end: number): void {
    this.inbox.add(buffer, start, end);
    this.job.wake();
  }

  end(): void {
    this.inbox.ended = true;
    this.job.wake();
  }

  pause(): void {
    this.blocked = true;
  }

  resume(): void {
    if (this.blocked) this.job.wake();
    this.blocked = false;
  }

  startResponse(): void {
    if (this.started) throw new Error('the response has already been started');
    const { stream } = this;
    const head = this.reply.toHead();
    const lengths = head.headers.getAll('content-length');
    if (lengths.length > 1 || !/^\d{1,15}$/.test(lengths[0] ?? '0'))
      throw new Error('its content-length is not one number');
    this.bodiless = isBodiless(stream.originalMethod, head.status);
    if (lengths.length > 0 && !this.bodiless) this.owed = Number(lengths[0]);
    head.bodyLength = this.bodiless ? 0 : lengths.length > 0 ? this.owed : UNKNOWN_LENGTH;
    this.started = true;
    stream.onResponseHead(head);
  }

  send(args: Args): number | typeof WAIT {
    if (!this.started) throw new Error('call start_response first');
    if (this.blocked) return WAIT;
    const { length } = args.view(1);
    if (length - this.progress > this.owed) throw new Error('that is more than its content-length');
    while (this.progress < length && !this.stream.over) {
      if (!this.sendSlice(args.view(1)) && this.progress < length) return WAIT;
    }
    this.progress = 0;
    return length;
  }

  /** Returns whether the client has room for more. */
  private sendSlice(text: Buffer): boolean {
    const bytes = Buffer.from(text.subarray(this.progress, this.progress + SLICE_BYTES));
    this.progress += bytes.length;
    this.owed -= bytes.length;
    if (!this.bodiless) this.stream.onResponseData(bytes, 0, bytes.length);
    return !this.blocked;
  }

  private onReturn(error: string | null): void {
    const { stream } = this;
    const short =
      this.owed > 0 && this.owed !== Infinity ? 'it sent less than its content-length' : null;
    const fault = error ?? (this.started ? short : 'it returned without a response');
    if (fault !== null) this.script.report(`a service of script "${this.script.name}": ${fault}`);
    if (stream.over) return;
    if (fault === null) stream.onResponseEnd(null);
    else stream.fail(new Failure('internal_error', 'a Lua service failed'));
  }
}

const METHODS: Methods<Service> = {
  ...stateMethods(({ txn }: Service) => txn),
  getline: ({ inbox }) => inbox.take('line'),
  receive: ({ inbox }, args) => inbox.receive(args),
  send: (service, args) => service.send(args),
};

const APPLET_TCP: LuaClass<Service> = {
  name: 'AppletTCP',
  methods: { ...METHODS, try_receive: ({ inbox }) => inbox.takeAvailable() },
  field: ({ txn }, name) => txn.sampleField(name),
};

const APPLET_HTTP: LuaClass<Service> = {
  name: 'AppletHTTP',
  methods: {
    ...METHODS,
    set_status: ({ reply }, args) => setStatus(reply, args),
    add_header: ({ reply }, args) => reply.add(args.text(1), args.text(2)),
    start_response: (service) => service.startResponse(),
  },
  field({ txn, stream }, name) {
    const request = stream.request as RequestHead;
    if (name === 'method' || name === 'path') return request[name];
    if (name === 'version') return `HTTP/${request.version}`;
    if (name === 'qs') return request.query ?? '';
    if (name === 'headers') return headerTable(request.headers);
    if (name === 'length')
      return Math.max(request.bodyLength, stream.payload('request').bytes.length);
    return txn.sampleField(name);
  },
};

export function serviceOf(script: Script, mode: string, callee: Ref): LuaKeyword {
  if (mode !== 'http' && mode !== 'tcp') throw new Error('the mode must be "http" or "tcp"');
  const expected = `${mode}-req`;
  return {
    check(set, args) {
      if (args.length > 0) throw new Error(`unexpected "${args[0]}"`);
      if (set !== expected) throw new Error(`this service is for ${mode}-request rules`);
    },
    act(context) {
      if (context.mode !== mode)
        throw new Error(`a Lua service for ${mode} cannot serve this stream`);
      context.state.applet ??= () => new Service(script, context as Stream, callee);
      return Outcome.Allow;
    },
  };
}
