// Sends copies of requests to another cluster, and drops the responses.
import { Failure } from '../http/failure.js';
import type { Headers } from '../http/headers.js';
import { RequestHead } from '../http/message.js';
import type { BodySink, Downstream } from '../http/mux.js';
import { Session } from '../http/session.js';
import type { RuleContext } from '../rules/context.js';
import { Verdict, type Filter, type FilterHooks } from '../stream/filter.js';
import { FLOW_LIMIT } from '../stream/flow.js';
import { Listener } from '../stream/listener.js';
import { Router } from '../stream/routing/router.js';
import { Stream } from '../stream/stream.js';
import type { Transfer } from '../stream/transfer.js';
import type { Cluster } from '../upstream/cluster.js';
import type { Edits } from './header-edits.js';

const MAX_IN_FLIGHT = 1024;

export interface MirrorSettings {
  /** Gives the name of the cluster. */
  readonly clusterOf: (context: RuleContext) => string;
  /** From 0 to 1. */
  readonly share: number;
  readonly hostSuffix: string | undefined;
  readonly edit: Edits | null;
}

/** Sends each copy to the cluster that its own client has been given. */
class CopyRouter extends Router {
  override choose({ downstream, listener, rootId }: Transfer): Cluster | Failure {
    const name = (downstream as Shadow).cluster;
    return (
      listener.shared.clusterFor(rootId, name) ??
      new Failure('no_cluster', 'the mirror has no cluster')
    );
  }
}

/** Stands as the client of a copy: it passes the real request's payload on, and reads nothing. */
class Shadow implements Downstream, FilterHooks {
  readonly session: Session;
  readonly startedAt: number;
  readonly bytesReceived = 0;
  readonly bytesSent = 0;
  cluster = '';
  private copy: Stream | null = null;
  private whole = false;
  /** How much has come since the copy's server fell behind; -1 while it has not. */
  private lag = -1;

  constructor(
    original: Stream,
    private readonly listener: Listener,
    private readonly settings: MirrorSettings,
  ) {
    this.session = new Session(original.session.socket, original.session.bind);
    this.session.source = original.source;
    this.session.streams = 1;
    this.startedAt = original.clock.now;
  }

  onRequest(original: Stream): Verdict {
    const { method, target, version, headers, bodyLength, scheme, ended, hostless } =
      original.request as RequestHead;
    const head = Object.assign(new RequestHead(method, target, version, headers.clone()), {
      bodyLength,
      scheme,
      ended,
      hostless,
    });
    const { clusterOf, hostSuffix, edit } = this.settings;
    this.cluster = clusterOf(original);
    if (hostSuffix !== undefined)
      head.headers.set(
        'host',
        head.authority.replace(/(?=:\d+$)|$/, () => hostSuffix),
      );
    edit?.(original, head.headers);
    head.headers.remove('expect');
    const copy = (this.copy = new Stream(this.listener, this, head, 'http'));
    copy.rootId = original.rootId;
    if (bodyLength === 0) this.onPayloadEnd(null);
    else original.transformRequestBody((next) => this.tee(next));
    copy.onStart();
    return Verdict.Continue;
  }

  onEnd(): void {
    if (!this.whole) this.cutOff('the request was cut short');
  }

  pause(): void {
    this.lag = Math.max(this.lag, 0);
  }

  resume(): void {
    this.lag = -1;
  }

  release(): void {
    this.copy = null;
    this.session.close();
  }

  abort(): void {
    this.release();
  }

  setTimeout(): void {}

  sendInterim(): void {}

  sendHead(): void {}

  data(): void {}

  end(): void {}

  private tee(next: BodySink): BodySink {
    return {
      data: (buffer, start, end) => {
        if (this.lag >= 0 && (this.lag += end - start) > FLOW_LIMIT)
          this.cutOff('the mirror is too slow');
        this.copy?.onClientData(buffer, start, end);
        next.data(buffer, start, end);
      },
      end: (trailers) => {
        this.onPayloadEnd(trailers);
        next.end(trailers);
      },
    };
  }

  private onPayloadEnd(trailers: Headers | null): void {
    this.whole = true;
    this.copy?.onClientEnd(trailers);
  }

  private cutOff(detail: string): void {
    this.copy?.onClientFailure(new Failure('client_aborted', detail));
  }
}

export class MirrorFilter implements Filter {
  readonly name = 'mirror';
  /** What the copies seem to come by: it has no rules, logs or metrics, and one way to go. */
  private listener: Listener | null = null;

  constructor(private readonly settings: MirrorSettings) {}

  attach(stream: Stream): FilterHooks | null {
    const {
      request,
      listener: { name, shared, diagnostics },
    } = stream;
    if (
      request === null ||
      request.upgrade !== '' ||
      request.method === 'CONNECT' ||
      Math.random() >= this.settings.share
    )
      return null;
    this.listener ??= new Listener(
      name,
      {
        ...stream.settings,
        router: new CopyRouter([], undefined, null),
        filters: [],
        rules: null,
        log: null,
        clientCertHeader: 'keep',
      },
      shared,
      diagnostics,
    );
    return this.listener.counters.activeStreams < MAX_IN_FLIGHT
      ? new Shadow(stream, this.listener, this.settings)
      : null;
  }
}
