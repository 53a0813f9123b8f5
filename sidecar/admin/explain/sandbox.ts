// Stand-ins for all that a dry run could change: the listener, the tables, the variables, the socket and time.
import { Clock } from '../../base/clock.js';
import type { Endpoint } from '../../net/address.js';
import type { Driver } from '../../net/driver.js';
import { NoSocket } from '../../net/no-socket.js';
import type { Socket } from '../../net/socket.js';
import type { TlsInfo } from '../../net/tls/info.js';
import { Listener, type Shared } from '../../stream/listener.js';
import type { Key } from '../../tables/key-index.js';
import { DATA } from '../../tables/data-types.js';
import { NO_ROW, type Row } from '../../tables/rows.js';
import { Table } from '../../tables/table.js';

/** More than one request's rules can name. */
const COPIED_ENTRIES = 1024;

/** It jumps to each deadline, so that nothing waits. */
class HastyClock extends Clock {
  constructor(private readonly real: Clock) {
    super();
    this.now = real.tick();
  }

  get epoch(): number {
    return this.real.epoch;
  }

  tick(): number {
    return this.now;
  }

  protected wake(at: number): void {
    setImmediate(() => {
      this.now = Math.max(this.now, at);
      this.expire();
    });
  }
}

/** It copies each entry of the real table as that is first asked for. */
class TableCopy extends Table {
  constructor(private readonly real: Table) {
    super({ ...real.settings, size: COPIED_ENTRIES, sums: false }, real.clock);
  }

  override find(key: Key): Row {
    const own = super.find(key);
    const from = this.real.find(key);
    if (own !== NO_ROW || from === NO_ROW) return own;
    const { real } = this;
    const row = this.create(key);
    for (const column of row === NO_ROW ? [] : real.columns) {
      for (let index = 0; index < column.length; index++) {
        const value = real.read(from, column, index);
        const copy =
          column.type === DATA.server_key
            ? this.serverKeys.numberOf(real.serverKeys.nameOf(value) ?? '')
            : value;
        this.byType[column.type.id]?.set(row, index, copy, this.clock.now);
      }
    }
    if (row !== NO_ROW) this.stamp(row, real.writtenAt(from));
    return row;
  }

  override get occupancy(): readonly [count: number, size: number] {
    return this.real.occupancy;
  }
}

class TableCopies extends Map<string, Table> {
  constructor(private readonly real: ReadonlyMap<string, Table>) {
    super();
  }

  override get(name: string): Table | undefined {
    const real = this.real.get(name);
    if (real !== undefined && !this.has(name)) this.set(name, new TableCopy(real));
    return super.get(name);
  }
}

export class Sandbox {
  readonly listener: Listener;
  private readonly tables: TableCopies;

  constructor(
    private readonly driver: Driver,
    { name, settings, shared, diagnostics, counters }: Listener,
  ) {
    this.tables = new TableCopies(shared.tables);
    const copy: Shared = Object.assign(Object.create(shared), {
      tables: this.tables,
      processVariables: new Map(shared.processVariables),
    });
    this.listener = new Listener(name, { ...settings, log: null }, copy, diagnostics);
    this.listener.counters.activeConnections = counters.activeConnections + 1;
  }

  connect(remote: Endpoint, local: Endpoint, tls: TlsInfo | null): Socket {
    return new NoSocket(this.driver, new HastyClock(this.driver.clock), remote, local, tls);
  }

  close(): void {
    for (const table of this.tables.values()) table.close();
  }
}
