// A worker's listening sockets, which it borrows from the main process.
import { messageOf } from '../../base/diagnostics.js';
import { UNNAMED, type Endpoint } from '../../net/address.js';
import type { Driver, ListeningSocket, ListenOptions } from '../../net/driver.js';
import type { Port } from '../../runtime/ports/port.js';
import type { ToMain } from '../protocol.js';

/** A port's socket. The main process may take it away, and bring another when an update fails. */
class Loan implements ListeningSocket {
  private socket: ListeningSocket | null = null;
  private ended = false;
  private tail: Promise<unknown> = Promise.resolve();

  constructor(
    readonly port: Port,
    private readonly borrow: () => Promise<ListeningSocket | null>,
    private readonly onEnd: () => void,
  ) {}

  get fd(): number {
    return this.socket?.fd ?? -1;
  }

  get local(): Endpoint {
    return this.socket?.local ?? UNNAMED;
  }

  setAccepting(accepting: boolean): void {
    this.socket?.setAccepting?.(accepting);
  }

  take(): Promise<void> {
    return this.inTurn(async () => {
      if (!this.ended) this.socket ??= await this.borrow();
      if (this.ended) this.drop();
    });
  }

  giveBack(): Promise<void> {
    return this.inTurn(async () => this.drop());
  }

  close(): void {
    this.ended = true;
    this.drop();
    this.onEnd();
  }

  private drop(): void {
    this.socket?.close();
    this.socket = null;
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const result = this.tail.then(work);
    this.tail = result.catch(() => undefined);
    return result;
  }
}

export class Loans {
  private readonly byKey = new Map<string, Loan>();

  constructor(
    private readonly driver: Driver,
    private readonly main: ToMain,
  ) {}

  async open(port: Port, endpoint: Endpoint, options: ListenOptions): Promise<ListeningSocket> {
    const { key } = port.bind;
    const borrow = async (): Promise<ListeningSocket | null> => {
      const parcel = await this.main.call('socket', key);
      if (parcel === undefined) return null;
      // The driver closes the fd, so the handle must never be closed.
      const where = endpoint.family === 'unix' ? UNNAMED : endpoint;
      return this.driver.listen(where, { ...options, fd: parcel.handle.fd });
    };
    const loan = new Loan(port, borrow, () => {
      if (this.byKey.get(key) === loan) this.byKey.delete(key);
    });
    this.byKey.set(key, loan);
    await loan.take();
    return loan;
  }

  async onOpened(key: string): Promise<void> {
    const loan = this.byKey.get(key);
    try {
      await loan?.take();
      if (loan !== undefined && loan.fd >= 0) loan.port.rebind(loan.port.bind);
    } catch (error) {
      this.driver.diagnostics.error('listener', `cannot listen on ${key}: ${messageOf(error)}`);
    }
  }

  async onClosed(key: string): Promise<void> {
    await this.byKey.get(key)?.giveBack();
  }
}
