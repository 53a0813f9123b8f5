// Runs the OCSP updates that secrets ask for, and puts what is got for a secret in force. It is for the main process only.
import type { ResourceOf } from '../../model/resource.js';
import type { Secret } from '../../net/tls/secret.js';
import type { Engine } from '../engine.js';
import { Jobs } from './jobs.js';
import { OcspUpdater } from './ocsp-updater.js';
import type { Provision, SecretContext } from './provision.js';
import { compileUpdate } from './stapling.js';
import { Web } from './web.js';

export class CertificateKeeper {
  readonly updaters = new Jobs<OcspUpdater>();
  private readonly web: Web;

  constructor(private readonly engine: Engine) {
    this.web = new Web(engine.clock);
  }

  /** After each new version of a secret. */
  follow({ name, spec: { ocsp } }: ResourceOf<'secret'>, secret: Secret): void {
    if (!ocsp?.update || secret.isPlaceholder) return this.updaters.end(name);
    const from = [ocsp, secret.chain[0].fingerprint256];
    this.updaters.keep(
      name,
      from,
      () => new OcspUpdater(this.contextOf(name), compileUpdate(ocsp)),
    );
  }

  forget(name: string): void {
    this.updaters.end(name);
  }

  close(): void {
    this.updaters.endAll();
  }

  provide(name: string, change: Provision): Promise<void> {
    const { engine } = this;
    return engine.store.inTurn(async () => {
      if (engine.closing || engine.store.get('secret', name) === undefined) return;
      engine.secrets.provide(name, change);
      engine.store.onChange?.('secret', name);
      await engine.workers?.forward();
    });
  }

  contextOf(name: string): SecretContext {
    const { driver, shared, secrets } = this.engine;
    return {
      name,
      driver,
      web: this.web,
      secret: () => shared.secrets.need(name),
      provision: () => secrets.provisions.get(name) ?? {},
      provide: (change) => this.provide(name, change),
    };
  }
}
