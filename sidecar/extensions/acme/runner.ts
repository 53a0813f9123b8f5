// Runs ACME for one engine. The main process orders certificates, and every process answers challenges.
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { within, type ResourceOf } from '../../model/resource.js';
import { Jobs } from '../../runtime/certificates/jobs.js';
import type { SourceOptions, SourceRunner } from '../../runtime/certificates/sources.js';
import type { Engine } from '../../runtime/engine.js';
import { admitProgram } from '../../runtime/programs.js';
import { Archive } from './archive.js';
import type { AcmeProvision } from './provision.js';
import type { Renewer } from './renewer.js';
import type { ChallengeResponder } from './responder.js';

export class AcmeRunner implements SourceRunner {
  readonly renewers = new Jobs<Renewer>();
  private readonly archive: Archive;
  private responder: ChallengeResponder | null = null;

  constructor(
    private readonly engine: Engine,
    private readonly options: SourceOptions,
  ) {
    this.archive = new Archive(options.stateDir);
  }

  /** Checks that the secret may run its hook, and gives what an earlier run was issued. */
  async admit({ name, spec, locate }: ResourceOf<'secret'>): Promise<AcmeProvision> {
    const { diagnostics } = this.engine;
    const { stateDir, commandFolders = [] } = this.options;
    const hook = spec.acme?.dnsHook;
    if (hook !== undefined && locate === undefined)
      within(['acme', 'dnsHook'], () => admitProgram(hook, commandFolders));
    const { issued } = this.provisionOf(name);
    if (issued !== undefined) return { issued };
    if (stateDir === undefined)
      diagnostics.warn('acme', `secret "${name}": without --state-dir, each start orders anew`);
    try {
      return { issued: await this.archive.certificate(name) };
    } catch (error) {
      diagnostics.warn('acme', `secret "${name}": ${messageOf(error)}; it is ordered anew`);
      return {};
    }
  }

  follow(resource: ResourceOf<'secret'>): void {
    const { name, spec } = resource;
    this.answerChallenges(name);
    if (!this.engine.follows) this.renewers.keep(name, spec.acme, () => this.newRenewer(resource));
  }

  forget(name: string): void {
    this.renewers.end(name);
    this.responder?.set(name, []);
  }

  close(): void {
    this.renewers.endAll();
  }

  private provisionOf(name: string): AcmeProvision {
    return this.engine.secrets.provisions.get(name) ?? {};
  }

  private nameserversOf({ spec }: ResourceOf<'secret'>): string[] {
    const resolver = this.engine.store.get('resolver', spec.acme?.resolver ?? '');
    return resolver?.spec.nameservers?.flatMap(({ address }) => address ?? []) ?? [];
  }

  private answerChallenges(name: string): void {
    const { answers = [] } = this.provisionOf(name);
    if (answers.length > 0 && this.responder === null) {
      const { ChallengeResponder } = loadPart(() => import('./responder.js'));
      this.responder = new ChallengeResponder(this.engine.shared);
    }
    this.responder?.set(name, answers);
  }

  private newRenewer(resource: ResourceOf<'secret'>): Renewer {
    const { Renewer } = loadPart(() => import('./renewer.js'));
    const { secrets } = this.engine;
    return new Renewer(secrets.keeper.contextOf(resource.name), resource.spec.acme ?? {}, {
      archive: this.archive,
      read: secrets.readerFor(resource),
      nameservers: () => this.nameserversOf(resource),
      servesHttp: () => this.servesHttp(),
    });
  }

  private servesHttp(): boolean {
    const listeners = [...this.engine.shared.listeners.values()];
    return listeners.some(({ listener }) => listener.settings.mode === 'http');
  }
}
