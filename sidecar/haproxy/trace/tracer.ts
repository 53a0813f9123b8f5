// Turns streams, connections and the sidecar's messages into traces. It joins them only once a trace is started.
import { printable, type Level } from '../../base/diagnostics.js';
import { compileOpener } from '../../filters/log/outputs.js';
import type { RequestHead, ResponseHead } from '../../http/message.js';
import type { Session } from '../../http/session.js';
import { formatAddress } from '../../net/address.js';
import { toByteString } from '../../net/latin1.js';
import { Words } from '../../rules/keyword.js';
import type { Engine } from '../../runtime/engine.js';
import { Verdict, type Filter, type FilterHooks, type FilterStream } from '../../stream/filter.js';
import type { LogOutput } from '../../stream/listener.js';
import type { Stream } from '../../stream/stream.js';
import { Ring } from '../../telemetry/logs/ring.js';
import { TraceSettings } from './settings.js';
import type { Subjects, TraceSource } from './source.js';
import { TRACE_LEVELS, VERBOSITIES } from './sources.js';

const MESSAGE_LEVELS = { error: 'error', warn: 'error', info: 'user', debug: 'state' };
const MUX_EVENTS = {
  h1: { received: 'rx_headers', sent: 'tx_headers', ended: 'h1s_end', failed: 'h1s_err' },
  h2: { received: 'rx_hdr', sent: 'tx_hdr', ended: 'h2s_end', failed: 'h2s_err' },
};
const BUILT_IN_RING = {
  name: 'buf0',
  description: 'in-memory ring buffer',
  header: 'raw',
  maxLength: 1024,
  size: 1 << 20,
  servers: [],
} as const;

/** Gives the text of an event, in as much detail as the verbosity of that number asks for. */
type Describe = (verbosity: number) => string;

/** A query and the values of fields may hold secrets, so they are left out. */
function describeHead(what: string, head: RequestHead | ResponseHead | null): Describe {
  return (verbosity) => {
    if (head === null || verbosity === 0) return what;
    const start = 'method' in head ? `${head.method} ${head.path}` : head.status;
    if (verbosity < VERBOSITIES.indexOf('advanced')) return `${what} : ${start}`;
    const names = head.headers.fields.filter((_, index) => index % 2 === 0);
    return `${what} : ${start} [${names.join(' ')}]`;
  };
}

function subjectsOf(given: FilterStream): Subjects {
  const { session, listener, cluster, attempt } = given as Stream;
  return {
    ...subjectsOfSession(listener, session),
    stream: given,
    backend: cluster ?? undefined,
    server: attempt?.server,
  };
}

function subjectsOfSession(frontend: object, session: Session): Subjects {
  return { frontend, listener: session.bind, session, connection: session };
}

export class Tracer implements Filter, FilterHooks {
  readonly name = 'traces';
  readonly settings: TraceSettings;
  dormant = true;

  private constructor(private readonly engine: Engine) {
    this.settings = new TraceSettings(() => engine.shared.rings.keys());
  }

  static of(engine: Engine): Tracer {
    return engine.shared.part('traces', () => new Tracer(engine));
  }

  /** Takes the words after `trace`, and returns what there is to say. */
  change(words: readonly string[]): string[] {
    if (this.engine.workers !== null) throw new Error('Traces are not supported with --workers.');
    try {
      return this.settings.change(new Words(words));
    } finally {
      this.follow();
    }
  }

  outputOf({ sink }: Pick<TraceSource, 'sink'>): LogOutput | null {
    const { engine } = this;
    if (sink === 'none') return null;
    if (sink === 'stdout' || sink === 'stderr') return compileOpener(sink, true)(engine);
    const { rings } = engine.shared;
    if (sink === BUILT_IN_RING.name && !rings.has(sink)) rings.set(sink, BUILT_IN_RING);
    return Ring.open(engine, sink);
  }

  attach(): FilterHooks | null {
    return this.dormant ? null : this;
  }

  admits(listener: FilterStream['listener'], session: Session): boolean {
    if (this.dormant) return true;
    const report = (event: string, what: string): void =>
      this.report(
        'session',
        event,
        'proto',
        subjectsOfSession(listener, session),
        () => `${what} : ${listener.name} ${formatAddress(session.source)}`,
      );
    report('sess_new', 'new session');
    session.watch({ onClose: () => report('sess_end', 'session closed') });
    return true;
  }

  onRequest(stream: FilterStream): Verdict {
    const { listener, source, request } = stream;
    this.ofStream(
      stream,
      'strm_new',
      'user',
      `new stream : ${listener.name} ${formatAddress(source)}`,
    );
    this.ofMux(stream, 'received', 'user', describeHead('received a request', request));
    return Verdict.Continue;
  }

  onConnect(stream: FilterStream, { server, reused }: NonNullable<FilterStream['attempt']>): void {
    const what = reused ? 'reused a connection' : 'connected';
    this.ofStream(stream, 'sc_state', 'state', `${what} : ${stream.cluster?.name}/${server.name}`);
  }

  onSend(stream: FilterStream): void {
    this.ofMux(stream, 'sent', 'user', describeHead('sending a response', stream.response));
  }

  onEnd(stream: FilterStream): void {
    const { failure, bytesReceived, bytesSent } = stream;
    if (failure !== null) {
      const text = `${failure.kind} : ${failure.detail}`;
      this.ofStream(stream, 'strm_err', 'error', text);
      this.ofMux(stream, 'failed', 'error', () => text);
    }
    const text = `stream ended : ${bytesReceived} bytes in, ${bytesSent} out`;
    this.ofMux(stream, 'ended', 'proto', () => text);
    this.ofStream(stream, 'strm_free', 'user', text);
  }

  private readonly onMessage = (level: Level, part: string, message: string): void => {
    for (const { name, kind } of this.settings.sources.values())
      if (kind.part === part)
        this.report(name, 'message', MESSAGE_LEVELS[level], {}, () => toByteString(message));
  };

  private follow(): void {
    const { shared, diagnostics } = this.engine;
    for (const source of this.settings.sources.values()) this.outputOf(source);
    this.dormant = !this.settings.active;
    if (this.dormant) return void diagnostics.taps.delete(this.onMessage);
    diagnostics.taps.add(this.onMessage);
    if (shared.filters.includes(this)) return;
    shared.filters.unshift(this);
    for (const { listener } of shared.listeners.values())
      listener.settings = { ...listener.settings, filters: [this, ...listener.settings.filters] };
  }

  private ofStream(stream: FilterStream, event: string, level: string, text: string): void {
    this.report('stream', event, level, subjectsOf(stream), () => text);
  }

  private ofMux(
    stream: FilterStream,
    event: keyof typeof MUX_EVENTS.h1,
    level: string,
    describe: Describe,
  ): void {
    if (stream.mode === 'tcp') return;
    const mux = (stream.request?.version ?? '') >= '2.0' ? 'h2' : 'h1';
    this.report(mux, MUX_EVENTS[mux][event], level, subjectsOf(stream), describe);
  }

  private report(
    name: string,
    event: string,
    level: string,
    subjects: Subjects,
    describe: Describe,
  ): void {
    const source = this.settings.source(name);
    if (!source.admits(event, level, subjects)) return;
    const text = printable(describe(VERBOSITIES.indexOf(source.verbosity)));
    this.outputOf(source)?.write(`[00|${name}|${TRACE_LEVELS.indexOf(level)}|${event}] ${text}\n`);
  }
}
