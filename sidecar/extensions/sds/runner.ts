// Keeps a subscription for each secret that names a service. Only the main process subscribes.
import { within, type ResourceOf } from '../../model/resource.js';
import { Jobs } from '../../runtime/certificates/jobs.js';
import type { SourceRunner } from '../../runtime/certificates/sources.js';
import type { Engine } from '../../runtime/engine.js';
import { Fetcher } from './fetcher.js';
import type { SdsProvision } from './provision.js';

export const MAX_FETCHERS = 1000;

export class SdsRunner implements SourceRunner {
  private readonly fetchers = new Jobs<Fetcher>();

  constructor(private readonly engine: Engine) {}

  /** Whoever can name the socket can act as the workload, so a push needs the same leave as for a key's file. */
  async admit(resource: ResourceOf<'secret'>): Promise<SdsProvision> {
    const socket = resource.spec.sds?.socket;
    if (socket !== undefined)
      within(['sds', 'socket'], () => this.engine.secrets.checkPath(resource, socket));
    if (this.fetchers.size >= MAX_FETCHERS && !this.fetchers.has(resource.name))
      throw new Error(`at most ${MAX_FETCHERS} secrets can have sds`);
    return {};
  }

  follow({ name, spec: { sds } }: ResourceOf<'secret'>): void {
    if (!this.engine.follows)
      this.fetchers.keep(name, sds, () => new Fetcher(this.engine, name, sds ?? {}));
  }

  forget(name: string): void {
    this.fetchers.end(name);
  }

  close(): void {
    this.fetchers.endAll();
  }
}
