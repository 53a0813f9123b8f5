// Reports Istio's standard metrics for each request, gRPC call and TCP session.
import { inferredStatus } from '../../../filters/grpc-reply.js';
import type { FilterKind } from '../../../filters/kind.js';
import type { IstioStats } from '../../../model/generated/types.js';
import { Verdict, type Filter, type FilterHooks } from '../../../stream/filter.js';
import type { Shared } from '../../../stream/listener.js';
import type { Stream } from '../../../stream/stream.js';
import { SeriesTable, type Ongoing } from '../../../base/series.js';
import { responseFlags } from '../../telemetry/outcome.js';
import { frameReaderOf } from '../exchange/peers.js';
import { UNKNOWN } from './edge.js';
import { MessageCounter } from './messages.js';
import { BUILD } from './metrics.js';
import { Plan } from './plan.js';
import { isInbound, Outcome, outcomeOf, Rows, type Row } from './rows.js';

const REPORT_AFTER = 5000;

/** Envoy infers it from the HTTP status where the client was given none. */
function grpcStatusOf({ grpc, grpcStatus, response, failure }: Stream): number | null {
  if (!grpc) return null;
  const isMadeUp = failure?.side === 'client' || (response?.status ?? 200) !== 200;
  if (grpcStatus >= 0 && !isMadeUp) return grpcStatus;
  return inferredStatus(response?.status ?? 0);
}

/** What the filters with one configuration share. A mesh has one for each port. */
class Reporter implements FilterHooks {
  readonly plan: Plan;
  readonly reportAfter: number;
  private readonly byEngine = new WeakMap<Shared, Rows>();

  constructor(readonly stats: IstioStats) {
    this.plan = new Plan(stats);
    this.reportAfter = stats.reportOnlyAtEnd ? Infinity : (stats.reportAfter ?? REPORT_AFTER);
  }

  rowsOf({ listener: { shared } }: Stream): Rows {
    let rows = this.byEngine.get(shared);
    if (rows === undefined) {
      rows = new Rows(SeriesTable.of(shared), this.plan, this.stats);
      this.byEngine.set(shared, rows);
    }
    return rows;
  }

  onEnd(stream: Stream): void {
    const outcome = outcomeOf(stream.response?.status ?? 0, grpcStatusOf(stream));
    const row = this.rowsOf(stream).find(stream, outcome, responseFlags(stream));
    row.record('requests_total', 1);
    row.record('request_duration_milliseconds', stream.clock.now - stream.startedAt);
    row.record('request_bytes', stream.bytesReceived);
    row.record('response_bytes', stream.bytesSent);
    this.recordCustom(stream, row);
  }

  recordCustom(stream: Stream, row: Row): void {
    for (const planned of this.plan.custom) {
      const text = planned.amount?.(stream) ?? '';
      row.recordIn(planned, /^\d+$/.test(text) ? Number(text) : 0);
    }
  }
}

/** A stream that may last. It has no timer: a scrape asks it for what it has counted. */
abstract class LongStream implements FilterHooks, Ongoing {
  protected readonly rows: Rows;
  /** Its labels are settled by its first report. */
  protected row: Row | null = null;

  constructor(
    protected readonly reporter: Reporter,
    protected readonly stream: Stream,
  ) {
    this.rows = reporter.rowsOf(stream);
    this.rows.table.ongoing.add(this);
  }

  protected abstract get knowsPeer(): boolean;
  protected abstract count(): void;

  report(): void {
    const { clock, startedAt } = this.stream;
    if (clock.tick() - startedAt >= this.reporter.reportAfter && this.knowsPeer) this.count();
  }

  onEnd(): void {
    this.rows.table.ongoing.delete(this);
    this.count();
  }
}

class Call extends LongStream {
  private requests: MessageCounter | null = null;
  private responses: MessageCounter | null = null;

  onRequest(): Verdict {
    this.stream.transformRequestBody((next) => (this.requests = new MessageCounter(next)));
    return Verdict.Continue;
  }

  onResponse(): Verdict {
    const type = this.stream.response?.headers.get('content-type');
    if (type?.startsWith('application/grpc'))
      this.stream.transformResponseBody((next) => (this.responses = new MessageCounter(next)));
    return Verdict.Continue;
  }

  override onEnd(): void {
    super.onEnd();
    this.reporter.onEnd(this.stream);
  }

  protected get knowsPeer(): boolean {
    return isInbound(this.stream) || this.stream.response !== null;
  }

  protected count(): void {
    const row = (this.row ??= this.rows.find(this.stream, Outcome.Messages, '-'));
    row.record('request_messages_total', this.requests?.take() ?? 0);
    row.record('response_messages_total', this.responses?.take() ?? 0);
  }
}

class TcpSession extends LongStream {
  private sent = 0;
  private received = 0;

  override onEnd(): void {
    super.onEnd();
    const row = this.row as Row;
    row.record('tcp_connections_closed_total', 1);
    this.reporter.recordCustom(this.stream, row);
  }

  protected get knowsPeer(): boolean {
    const { session, attempt } = this.stream;
    if (!attempt?.socket) return false;
    const socket = isInbound(this.stream) ? session.socket : attempt.socket;
    return frameReaderOf(socket)?.done ?? true;
  }

  protected count(): void {
    const { stream } = this;
    if (this.row === null) {
      this.row = this.rows.find(stream, Outcome.Session, responseFlags(stream));
      this.row.record('tcp_connections_opened_total', 1);
    }
    this.row.record('tcp_sent_bytes_total', stream.bytesSent - this.sent);
    this.row.record('tcp_received_bytes_total', stream.bytesReceived - this.received);
    this.sent = stream.bytesSent;
    this.received = stream.bytesReceived;
  }
}

const reporters = new Map<string, WeakRef<Reporter>>();
const retired = new FinalizationRegistry<string>((key) => {
  if (reporters.get(key)?.deref() === undefined) reporters.delete(key);
});

function reporterFor(stats: IstioStats): Reporter {
  const key = JSON.stringify(stats);
  let reporter = reporters.get(key)?.deref();
  if (reporter === undefined) {
    reporter = new Reporter(stats);
    reporters.set(key, new WeakRef(reporter));
    retired.register(reporter, key);
  }
  return reporter;
}

class StatsFilter implements Filter {
  constructor(
    readonly name: string,
    private readonly reporter: Reporter,
  ) {}

  attach(stream: Stream): FilterHooks | null {
    const { reporter } = this;
    if (stream.dry) return null;
    if (stream.mode === 'tcp') return new TcpSession(reporter, stream);
    return stream.grpc && reporter.stats.countMessages ? new Call(reporter, stream) : reporter;
  }

  onScrape(series: SeriesTable): void {
    const labels = { component: 'proxy', tag: this.reporter.stats.istioVersion ?? UNKNOWN };
    series.find(BUILD, labels).record(1);
  }
}

export const create: FilterKind<IstioStats> = (stats, { name }) =>
  new StatsFilter(name, reporterFor(stats));
