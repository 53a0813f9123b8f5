// Reads the files of config sources once, for a bootstrap that is checked, or served without following them.
import { messageOf } from '../../base/diagnostics.js';
import { MESSAGES } from '../xds/types.js';
import { EmptyFileError, readResourceFile, type ResourceDocument } from './documents.js';
import type { EnvoyKind } from './site.js';
import type { FileProvider, Source } from './sources.js';
import type { Translator } from './translator.js';
import type { Wildcards } from './wants.js';

export class SourceFiles {
  readonly problems: string[] = [];
  readonly notices: string[] = [];
  /** The types of all the sources that have been met. */
  readonly types = new Set<Source['provider']['type']>();

  constructor(
    private readonly translator: Translator,
    private readonly wildcards: Wildcards,
  ) {}

  /** Each kind can name only those after it, so one pass is enough. */
  readAll(): void {
    const { translator } = this;
    for (const kind of Object.keys(MESSAGES) as EnvoyKind[]) {
      const wildcard = this.wildcards[kind];
      if (wildcard !== undefined) this.read(kind, wildcard, null);
      for (const [held, want] of translator.wanted(kind)) this.read(kind, want, want.name, held);
    }
  }

  private documentIn(file: FileProvider, kind: EnvoyKind, only: string | null): ResourceDocument {
    try {
      return readResourceFile(file, kind, only);
    } catch (error) {
      // Envoy starts with an empty file too, and takes what it has later.
      const list = error instanceof EmptyFileError ? this.notices : this.problems;
      list.push(messageOf(error));
      return { version: '', entries: [] };
    }
  }

  private read(kind: EnvoyKind, { provider }: Source, only: string | null, held?: string): void {
    this.types.add(provider.type);
    if (provider.type !== 'file') return;
    const { version, entries } = this.documentIn(provider, kind, only);
    const seen = new Set<string>();
    for (const { name, message, locate } of entries) {
      try {
        if (seen.has(name)) throw new Error(`${locate?.([])}  the name "${name}" is given twice`);
        seen.add(name);
        const origin = { version, bytes: new Uint8Array() };
        this.translator.put({ kind, name: held ?? name, message, locate, origin });
      } catch (error) {
        this.problems.push(messageOf(error));
      }
    }
  }
}
