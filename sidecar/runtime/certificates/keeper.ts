// Runs the ACME orders and OCSP updates that secrets ask for, in the main process only.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { Archive } from '../../extensions/acme/archive.js';
import type * as Renewers from '../../extensions/acme/renewer.js';
import { within, type ResourceOf } from '../../model/resource.js';
import type { Secret } from '../../net/tls/secret.js';
import type { Engine } from '../engine.js';
import type { SecretRegistry } from '../kinds/secrets.js';
import { admitProgram } from '../programs.js';
import { OcspUpdater } from './ocsp-updater.js';
import type { Issued, Post, Provision } from './provision.js';
import { compileUpdate } from './stapling.js';
import { Web } from './web.js';

export interface KeeperOptions {
  readonly stateDir?: string;
  readonly commandFolders?: readonly string[];
}

/** One for each secret, which is begun anew when what it was made from changes. */
class Jobs<T extends { close(): void }> extends Map<string, T> {
  private readonly stamps = new Map<string, string>();

  keep(name: string, from: unknown, make: () => T): void {
    const stamp = JSON.stringify(from);
    if (this.stamps.get(name) === stamp) return;
    this.end(name);
    if (from === undefined) return;
    this.set(name, make());
    this.stamps.set(name, stamp);
  }

  end(name: string): void {
    this.get(name)?.close();
    this.delete(name);
    this.stamps.delete(name);
  }
}

export class CertificateKeeper {
  readonly renewers = new Jobs<Renewers.Renewer>();
  readonly updaters = new Jobs<OcspUpdater>();
  private readonly web: Web;
  private readonly archive: Archive;

  constructor(
    private readonly engine: Engine,
    private readonly registry: SecretRegistry,
    private readonly options: KeeperOptions,
  ) {
    this.web = new Web(engine.clock);
    this.archive = new Archive(options.stateDir);
  }

  /** Before an ACME secret is put in force: checks its trust, and gives what an earlier run was issued. */
  async admit({ name, spec, locate }: ResourceOf<'secret'>): Promise<Issued | undefined> {
    const { diagnostics } = this.engine;
    const { stateDir, commandFolders = [] } = this.options;
    const hook = spec.acme?.dnsHook;
    if (hook !== undefined && locate === undefined)
      within(['acme', 'dnsHook'], () => admitProgram(hook, commandFolders));
    const known = this.registry.provisions.get(name)?.issued;
    if (known !== undefined) return known;
    if (stateDir === undefined)
      diagnostics.warn('acme', `secret "${name}": without --state-dir, each start orders anew`);
    return this.archive.certificate(name).catch((error) => {
      diagnostics.warn('acme', `secret "${name}": ${messageOf(error)}; it is ordered anew`);
      return undefined;
    });
  }

  /** After each new version of a secret. */
  follow(resource: ResourceOf<'secret'>, secret: Secret): void {
    const { name } = resource;
    const { acme, ocsp } = resource.spec;
    const { listeners } = this.engine.shared;
    const servesHttp = (): boolean =>
      [...listeners.values()].some(({ listener }) => listener.settings.mode === 'http');
    this.renewers.keep(name, acme, () => {
      const { Renewer } = loadPart(() => import('../../extensions/acme/renewer.js'));
      const read = this.registry.readerFor(resource);
      return new Renewer(this.postOf(name), acme ?? {}, {
        archive: this.archive,
        read,
        servesHttp,
      });
    });
    const asks = ocsp?.update && !secret.isPlaceholder;
    this.updaters.keep(
      name,
      asks ? [ocsp, secret.chain[0].fingerprint256] : undefined,
      () => new OcspUpdater(this.postOf(name), compileUpdate(ocsp ?? {})),
    );
  }

  forget(name: string): void {
    this.renewers.end(name);
    this.updaters.end(name);
  }

  close(): void {
    for (const name of [...this.renewers.keys(), ...this.updaters.keys()]) this.forget(name);
  }

  provide(name: string, change: Provision): Promise<void> {
    const { engine, registry } = this;
    return engine.store.inTurn(async () => {
      if (engine.closing || engine.store.get('secret', name) === undefined) return;
      registry.provide(name, change);
      engine.store.onChange?.('secret', name);
      await engine.workers?.forward();
    });
  }

  private postOf(name: string): Post {
    const { driver, shared } = this.engine;
    return {
      name,
      driver,
      web: this.web,
      secret: () => shared.secrets.need(name),
      provision: () => this.registry.provisions.get(name) ?? {},
      provide: (change) => this.provide(name, change),
    };
  }
}
