// One loaded version of a module, which lives for as long as it is in force or a stream has it.
import type * as Api from '../../../api/module.js';
import type { Clock } from '../../base/clock.js';
import type { Diagnostics } from '../../base/diagnostics.js';
import { didYouMean } from '../../base/suggest.js';
import { describeError } from './error-places.js';
import type { Handle } from './handle.js';
import type { KeywordGroup, ModuleItem } from './rules.js';
import type { Sources } from './sources.js';

const NOUNS = { actions: 'action', fetches: 'fetch', converters: 'converter' };

export interface ModuleSettings {
  readonly name: string;
  readonly file: string;
  readonly timeout: number;
  readonly config: Readonly<Record<string, string>>;
}

interface Origin {
  /** Real paths. */
  readonly entry: string;
  readonly folders: readonly string[];
  readonly sources: Sources;
}

export class Version implements ModuleItem {
  /** The registry's, and one for each stream and each pending call. */
  private holds = 1;
  private closed = false;

  constructor(
    readonly settings: ModuleSettings,
    readonly module: Api.Module,
    readonly origin: Origin,
    readonly handle: Handle,
    readonly clock: Clock,
    private readonly diagnostics: Diagnostics,
  ) {}

  checkKeyword(group: KeywordGroup, name: string): void {
    const names = Object.keys(this.module[group] ?? {});
    if (!names.includes(name))
      throw new Error(`it has no ${NOUNS[group]} "${name}"${didYouMean(name, names)}`);
  }

  /** Streams that have not met the module yet will get this version. */
  takeOver(): void {
    this.handle.current = this;
  }

  hold(): void {
    this.holds++;
  }

  release(): void {
    if (--this.holds > 0 || this.closed) return;
    this.closed = true;
    Promise.resolve()
      .then(() => this.module.close?.())
      .catch((error) => this.report('close', error));
  }

  describe(what: string, error: unknown): string {
    const { folders, entry } = this.origin;
    return `module ${this.settings.name}, ${what}: ${describeError(error, folders, entry)}`;
  }

  report(what: string, error: unknown): void {
    this.diagnostics.error('filter', this.describe(what, error));
  }
}
