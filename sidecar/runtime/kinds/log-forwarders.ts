// Runs the LogForwarder resources. A new version takes over the sockets once its targets are there.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { Inlet, Inlets } from '../../filters/log/inlets.js';
import { describeKey, FieldError, type ResourceOf, type Update } from '../../model/resource.js';
import type { Endpoint } from '../../net/address.js';
import type { Driver } from '../../net/driver.js';
import type { Shared } from '../../stream/listener.js';
import { compileLogForwarder, type CompiledForwarder } from '../compile/log.js';
import type { KindRunner } from '../store.js';
import { prepareNeeds, type Registries, type User } from './registry.js';

interface Serving {
  readonly inlets: Inlets;
  readonly version: CompiledForwarder;
}

export class LogForwarders implements KindRunner<'logForwarder'> {
  private readonly serving = new Map<string, Serving>();
  private readonly warming = new Map<string, CompiledForwarder>();

  constructor(
    private readonly driver: Driver,
    private readonly shared: Shared,
    private readonly registries: Registries,
  ) {}

  /** Where a forwarder receives: its binds, and then its datagram binds. */
  addresses(name: string): Endpoint[] {
    const { inlets, version } = this.serving.get(name) ?? {};
    return version?.inlets.flatMap(({ key }) => inlets?.open.get(key)?.local ?? []) ?? [];
  }

  *users(): Generator<User> {
    for (const [name, { version }] of this.serving)
      yield { kind: 'logForwarder', name, needs: version.needs };
    for (const [name, { needs }] of this.warming) yield { kind: 'logForwarder', name, needs };
  }

  check(resource: ResourceOf<'logForwarder'>): void {
    compileLogForwarder(resource);
  }

  async put(resource: ResourceOf<'logForwarder'>, { remove = [] }: Update): Promise<void> {
    const { name } = resource;
    const version = compileLogForwarder(resource);
    const [missing] = prepareNeeds(version.needs, this.registries);
    if (missing !== undefined) {
      this.warming.set(name, version);
      return this.driver.diagnostics.info('log', `${name} waits for ${describeKey(missing)}`);
    }
    // A forwarder that is being renamed must let go of its addresses first.
    for (const key of remove) {
      const open =
        key.kind === 'logForwarder' ? this.serving.get(key.name)?.inlets.open : undefined;
      if (version.inlets.some((inlet) => open?.has(inlet.key))) this.remove(key.name);
    }
    await this.activate(name, version);
  }

  remove(name: string): void {
    this.serving.get(name)?.inlets.close();
    this.serving.delete(name);
    this.warming.delete(name);
  }

  /** Activates the versions that have nothing left to wait for. */
  async settle(): Promise<void> {
    for (const [name, version] of this.warming) {
      if (prepareNeeds(version.needs, this.registries).length > 0) continue;
      await this.activate(name, version).catch((error) =>
        this.driver.diagnostics.error('log', `${name}: ${messageOf(error)}`),
      );
    }
  }

  close(): void {
    this.warming.clear();
    for (const name of this.serving.keys()) this.remove(name);
  }

  /** Opens every new socket before it closes an old one, or throws and changes nothing. */
  private async activate(name: string, version: CompiledForwarder): Promise<void> {
    const { driver, shared } = this;
    const { Inlets } = loadPart(() => import('../../filters/log/inlets.js'));
    const host = { shared, clock: driver.clock, diagnostics: driver.diagnostics };
    const deliver: Inlets['deliver'] = (text, sender) => {
      driver.tallies.receivedLogs++;
      version.relay.pass(host, text, sender);
    };
    const inlets = this.serving.get(name)?.inlets ?? new Inlets(driver, version, deliver);
    const opened = new Map<string, Inlet>();
    for (const wanted of version.inlets.filter(({ key }) => !inlets.open.has(key))) {
      try {
        opened.set(wanted.key, await inlets.bind(wanted));
      } catch (error) {
        for (const inlet of opened.values()) inlet.close();
        const place = wanted.key.split(' ')[0];
        throw new FieldError(wanted.field, `cannot listen on ${place}: ${messageOf(error)}`);
      }
    }
    for (const [key, inlet] of inlets.open) {
      if (version.inlets.some((wanted) => wanted.key === key)) continue;
      inlet.close();
      inlets.open.delete(key);
    }
    for (const [key, inlet] of opened) inlets.open.set(key, inlet);
    inlets.settings = version;
    inlets.deliver = deliver;
    inlets.admit();
    this.serving.set(name, { inlets, version });
    this.warming.delete(name);
  }
}
