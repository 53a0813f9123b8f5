// Which listener has which address. A socket stays open for as long as any listener wants it.
import type { Timer } from '../../base/clock.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { messageOf } from '../../base/diagnostics.js';
import type { DownstreamConnection } from '../../http/mux.js';
import { fileOf } from '../../net/address.js';
import type { Driver } from '../../net/driver.js';
import type { Listener } from '../../stream/listener.js';
import type { BindSettings } from '../compile/binds.js';
import { Port, type Opener } from './port.js';
import { identityOf, spareIfReplaced } from './socket-files.js';

/** Whether this process could open the socket again after closing it. */
export function canReopen({ address, fd, internal }: BindSettings): boolean {
  if (fd !== undefined || internal) return false;
  return address.family === 'unix' || address.port >= (process.geteuid?.() ? 1024 : 1);
}

/** Whether the update under way takes this address from the listener that has it. */
export type Vacating = (owner: string, key: string) => boolean;

function addressField(index: number): FieldPath {
  return ['binds', index, 'address'];
}

export class Ports {
  /** It opens no socket, as its engine only explains. */
  offline = false;
  opener: Opener | null = null;
  /** Over how many milliseconds connections are asked to end. */
  drainSpread = 0;
  private readonly listening = new Map<string, Port>();
  /** Those that listen, and those that only have connections left. */
  private readonly inUse = new Map<Listener, Set<Port>>();
  private readonly deadlines = new Map<Listener, Timer>();
  private paused: Port[] = [];
  /** Which file each Unix socket made, since a successor may put its own at that path. */
  private readonly files = new WeakMap<Port, string | null>();
  private onNoneInUse: (() => void) | null = null;

  constructor(private readonly driver: Driver) {}

  /** The ports on which a listener accepts, in the order of its binds. */
  of(binds: readonly BindSettings[]): Port[] {
    return binds.flatMap(({ key }) => this.listening.get(key) ?? []);
  }

  /** Throws if `assign` would fail now. It keeps nothing. */
  async probe(
    listener: Listener,
    binds: readonly BindSettings[],
    vacating: Vacating,
  ): Promise<void> {
    if (this.offline) return;
    this.checkOwners(listener, binds, vacating);
    for (const [index, bind] of binds.entries()) {
      if (
        bind.fd !== undefined ||
        bind.internal ||
        this.listening.has(bind.key) ||
        this.rivalsOf(listener, bind, binds).length > 0
      )
        continue;
      (await this.open(listener, bind, index)).close();
    }
  }

  /** Gives the listener exactly these addresses, or throws and leaves it those that it had. */
  async assign(
    listener: Listener,
    binds: readonly BindSettings[],
    vacating: Vacating,
  ): Promise<void> {
    if (this.offline) return;
    this.checkOwners(listener, binds, vacating);
    const opened: Port[] = [];
    const displaced: Port[] = [];
    try {
      for (const [index, bind] of binds.entries()) {
        if (this.listening.has(bind.key)) continue;
        for (const rival of this.rivalsOf(listener, bind, binds)) displaced.push(this.close(rival));
        opened.push(await this.open(listener, bind, index));
      }
      this.rebind(binds);
    } catch (error) {
      for (const port of opened) port.close();
      for (const port of displaced) await this.reopen(port);
      throw error;
    }
    this.paused = this.paused.filter((port) => port.listener !== listener);
    for (const port of opened) this.listening.set(port.bind.key, port);
    for (const port of this.of(binds))
      if (port.listener !== listener) this.transfer(port, listener);
    for (const port of this.unwanted(listener, binds)) this.close(port);
  }

  /** Asks the listener's present connections to end when they can. */
  drain(listener: Listener): void {
    for (const port of this.inUse.get(listener) ?? []) port.drain(this.drainSpread);
  }

  /** Closes the listener's sockets. Its connections get `deadline` ms to finish. */
  retire(listener: Listener, deadline: number): void {
    this.paused = this.paused.filter((port) => port.listener !== listener);
    for (const port of this.unwanted(listener, [])) this.close(port);
    this.drain(listener);
    const ports = this.inUse.get(listener);
    if (ports === undefined) return;
    const kill = (): void => ports.forEach((port) => port.kill('the time to drain has run out'));
    this.deadlines.get(listener)?.cancel();
    this.deadlines.set(listener, this.driver.clock.after(deadline, kill));
  }

  /** Retires every listener, and resolves when the last connection has gone. */
  retireAll(): Promise<void> {
    this.paused = [];
    for (const listener of this.inUse.keys()) this.retire(listener, Infinity);
    if (this.inUse.size === 0) return Promise.resolve();
    return new Promise((resolve) => (this.onNoneInUse = resolve));
  }

  /**
   * Frees the addresses for another process; connections go on. An inherited socket, or one on a
   * port of the kernel's choice, could not be had again, and a socket file can be replaced as it is.
   */
  pause(): void {
    for (const port of this.listening.values()) {
      const { address, fd } = port.bind;
      const stays = address.family === 'unix' ? fileOf(address) !== null : address.port === 0;
      if (fd === undefined && !stays) this.paused.push(this.close(port));
    }
  }

  /** An address that cannot be had stays paused, for the next call. */
  async resume(): Promise<void> {
    const closed = (): Port[] => this.paused.filter(({ bind }) => !this.listening.has(bind.key));
    for (const port of closed()) await this.reopen(port);
    this.paused = closed();
  }

  /** Every client's connection, those of deleted listeners included. */
  *connections(): Generator<DownstreamConnection> {
    for (const ports of this.inUse.values()) for (const port of ports) yield* port.connections;
  }

  /** Those that listen, and those that only have connections left. */
  all(): Port[] {
    return [...this.inUse.values()].flatMap((ports) => [...ports]);
  }

  killAll(reason: string): void {
    for (const ports of this.inUse.values()) for (const port of ports) port.kill(reason);
  }

  /** Gives the open sockets their new settings: all of them, or none. */
  private rebind(binds: readonly BindSettings[]): void {
    const before = new Map(this.of(binds).map((port) => [port, port.bind]));
    for (const [index, bind] of binds.entries()) {
      try {
        this.listening.get(bind.key)?.rebind(bind);
      } catch (error) {
        for (const [port, old] of before) port.bind = old;
        for (const [port, old] of before) port.rebind(old);
        throw new FieldError(['binds', index], messageOf(error));
      }
    }
  }

  private checkOwners(
    listener: Listener,
    binds: readonly BindSettings[],
    vacating: Vacating,
  ): void {
    binds.forEach(({ key }, index) => {
      const owner = this.listening.get(key)?.listener ?? listener;
      if (owner === listener || vacating(owner.name, key)) return;
      throw new FieldError(addressField(index), `listener "${owner.name}" has ${key}`);
    });
  }

  private unwanted(listener: Listener, binds: readonly BindSettings[]): Port[] {
    const wanted = this.of(binds);
    return [...(this.inUse.get(listener) ?? [])].filter(
      (port) => this.listening.get(port.bind.key) === port && !wanted.includes(port),
    );
  }

  /** The kernel refuses 0.0.0.0:80 beside 127.0.0.1:80, so a move between such must close first. */
  private rivalsOf(listener: Listener, bind: BindSettings, binds: readonly BindSettings[]): Port[] {
    const number = bind.address.port;
    return number === 0
      ? []
      : this.unwanted(listener, binds).filter((old) => old.local.port === number);
  }

  private async open(listener: Listener, bind: BindSettings, index: number): Promise<Port> {
    const port = new Port(bind, listener, (unused) => this.forget(unused));
    try {
      await port.open(this.driver, this.opener);
    } catch (error) {
      throw new FieldError(addressField(index), messageOf(error));
    }
    const file = fileOf(bind.address);
    if (file !== null) this.files.set(port, identityOf(file));
    this.remember(port);
    return port;
  }

  private async reopen(port: Port): Promise<void> {
    try {
      await port.open(this.driver, this.opener);
      this.remember(port);
      this.listening.set(port.bind.key, port);
    } catch (error) {
      this.driver.diagnostics.error('listener', `${port.listener.name}: ${messageOf(error)}`);
    }
  }

  private close(port: Port): Port {
    this.listening.delete(port.bind.key);
    const file = fileOf(port.bind.address);
    const restore = file === null ? null : spareIfReplaced(file, this.files.get(port) ?? null);
    port.close();
    restore?.();
    return port;
  }

  private transfer(port: Port, listener: Listener): void {
    if (port.settings.mode !== listener.settings.mode) port.drain();
    this.forget(port);
    port.handTo(listener);
    this.remember(port);
  }

  private remember(port: Port): void {
    this.inUse.set(port.listener, (this.inUse.get(port.listener) ?? new Set<Port>()).add(port));
  }

  private forget(port: Port): void {
    const ports = this.inUse.get(port.listener);
    ports?.delete(port);
    if (ports?.size !== 0) return;
    this.inUse.delete(port.listener);
    this.deadlines.get(port.listener)?.cancel();
    this.deadlines.delete(port.listener);
    if (this.inUse.size === 0) this.onNoneInUse?.();
  }
}
