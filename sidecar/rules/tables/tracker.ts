// Counts what a connection or a stream does into the entries that it tracks.
import type { SessionWatcher } from '../../http/session.js';
import { DATA, type DataType } from '../../tables/data-types.js';
import type { Key } from '../../tables/key-index.js';
import type { Row } from '../../tables/rows.js';
import type { Table } from '../../tables/table.js';
import type { RuleContext } from '../context.js';

type Tally = readonly [count: DataType, rate: DataType];

const CONNECTIONS: Tally = [DATA.conn_cnt, DATA.conn_rate];
const SESSIONS: Tally = [DATA.sess_cnt, DATA.sess_rate];
const REQUESTS: Tally = [DATA.http_req_cnt, DATA.http_req_rate];
const ERRORS: Tally = [DATA.http_err_cnt, DATA.http_err_rate];
const FAILURES: Tally = [DATA.http_fail_cnt, DATA.http_fail_rate];
const BYTES_IN: Tally = [DATA.bytes_in_cnt, DATA.bytes_in_rate];
const BYTES_OUT: Tally = [DATA.bytes_out_cnt, DATA.bytes_out_rate];
const GLITCHES: Tally = [DATA.glitch_cnt, DATA.glitch_rate];

function faultOfStatus({ listener }: RuleContext, status: number): Tally | null {
  const { errors, failures } = listener.shared.countedStatuses;
  if (errors.has(status)) return ERRORS;
  return failures.has(status) ? FAILURES : null;
}

/** For a stream that has ended otherwise than with a server's whole response. */
function faultOfEnd({ failure, request, response, attempt, state }: RuleContext): Tally | null {
  if (state.challenge !== null) return ERRORS;
  switch (failure?.kind) {
    case 'denied':
      // A rule that only closes the connection has not told the client of an error.
      return attempt === null && response !== null ? ERRORS : null;
    case 'tarpitted':
      return attempt === null ? ERRORS : null;
    case 'bad_response':
    case 'server_closed':
    case 'server_timeout':
      return FAILURES;
    case 'client_timeout':
    case 'client_aborted':
      return request === null ? ERRORS : null;
    default:
      return failure?.side === 'client' ? ERRORS : null;
  }
}

/**
 * One tracked entry, and the head of a list of them. A stream's list ends in its connection's, which
 * all streams of that connection share. The `count` methods are for the whole list.
 */
export class Tracker implements SessionWatcher {
  /** A stream can end after its connection, and by then the row may be another key's. */
  private released = false;

  constructor(
    readonly counter: number,
    readonly table: Table,
    readonly row: Row,
    readonly key: Key,
    private readonly ofConnection: boolean,
    private readonly next: Tracker | null,
  ) {}

  /** Holds the entry, and counts what there has been before it was tracked. */
  begin(context: RuleContext): void {
    const { table, row } = this;
    table.hold(row);
    table.byType[DATA.conn_cur.id]?.add(row, 0, 1, 0);
    this.add(CONNECTIONS, 1);
    if (context.request !== null) this.add(REQUESTS, 1);
    const fault = context.response && faultOfStatus(context, context.response.status);
    if (fault !== null) this.add(fault, 1);
    table.touch(row);
    if (this.ofConnection) context.session.watch(this);
  }

  find(counter: number): Tracker | null {
    if (this.counter !== counter) return this.next?.find(counter) ?? null;
    return this.released ? null : this;
  }

  countSession(): void {
    this.count(SESSIONS, 1);
  }

  countRequest(): void {
    this.count(REQUESTS, 1);
  }

  countResponse(context: RuleContext, status: number): void {
    const fault = faultOfStatus(context, status);
    if (fault !== null) this.count(fault, 1);
  }

  /** Those that have passed since the last call. */
  countBytes({ state, bytesReceived, bytesSent }: RuleContext): void {
    if (bytesReceived > state.countedIn) this.count(BYTES_IN, bytesReceived - state.countedIn);
    if (bytesSent > state.countedOut) this.count(BYTES_OUT, bytesSent - state.countedOut);
    state.countedIn = bytesReceived;
    state.countedOut = bytesSent;
  }

  countEnd(context: RuleContext): void {
    this.countBytes(context);
    if (context.mode !== 'http') return;
    if (context.request === null) this.countRequest();
    const fault = faultOfEnd(context);
    if (fault !== null) this.count(fault, 1);
  }

  /** Lets go of the entries that the stream itself has tracked. */
  leaveStream(): void {
    if (this.ofConnection) return;
    this.release();
    this.next?.leaveStream();
  }

  onGlitch(): void {
    if (this.add(GLITCHES, 1)) this.table.touch(this.row);
  }

  onClose(): void {
    this.release();
  }

  private release(): void {
    const { table, row } = this;
    const current = table.byType[DATA.conn_cur.id];
    // The column may be newer than this tracker, or have been set since.
    if (current !== undefined && current.read(row, 0, 0) > 0) current.add(row, 0, -1, 0);
    table.release(row);
    this.released = true;
  }

  private count(tally: Tally, amount: number): void {
    if (this.add(tally, amount)) this.table.touch(this.row);
    this.next?.count(tally, amount);
  }

  /** Returns whether the table stores either. */
  private add(tally: Tally, amount: number): boolean {
    const { table, row } = this;
    const count = table.byType[tally[0].id];
    const rate = table.byType[tally[1].id];
    if (this.released || (count === undefined && rate === undefined)) return false;
    count?.add(row, 0, amount, 0);
    rate?.add(row, 0, amount, table.clock.now);
    return true;
  }
}
