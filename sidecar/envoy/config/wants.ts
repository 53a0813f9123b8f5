// Gives each resource that is asked of a source the name under which it is held.
// Two sources may each have a resource of one name, and then the later one gets a suffix.
import { statSync } from 'node:fs';
import type { Part } from './part.js';
import { digestOf, type EnvoyKind } from './site.js';
import type { FileProvider, Source } from './sources.js';

export interface Want extends Source {
  /** As its source knows it. */
  readonly name: string;
}

/** The sources of the kinds that come by wildcard. */
export type Wildcards = Partial<Record<EnvoyKind, Source>>;

/** Throws if the file cannot be a source. */
export type FileCheck = (file: FileProvider) => void;

/** As in Envoy, a file must be there when it is named. It may be empty. */
export function checkFile({ path }: FileProvider): void {
  if (/\.pb(_text)?$/.test(path)) throw new Error(`${path} is not YAML or JSON`);
  const status = statSync(path, { throwIfNoEntry: false });
  if (status === undefined) throw new Error(`${path} does not exist`);
  if (!status.isFile()) throw new Error(`${path} is not a file`);
}

/** `config` is the ConfigSource that `source` was read from. */
export function checkSource(
  { provider }: Source,
  config: Part,
  check: FileCheck = checkFile,
): void {
  if (provider.type !== 'file') return;
  try {
    check(provider);
  } catch (error) {
    config.refuse(config.which('path', 'path_config_source') ?? null, (error as Error).message);
  }
}

export class HeldNames {
  /** For each kind and held name, the id of its source. */
  private readonly sources = new Map<EnvoyKind, Map<string, string>>();

  constructor(private readonly check?: FileCheck) {}

  /** `isFixed` says that the bootstrap has a resource of this name. */
  claim(kind: EnvoyKind, want: Want, config: Part, isFixed: boolean): string {
    const sources = this.sources.get(kind) ?? new Map<string, string>();
    this.sources.set(kind, sources);
    const { name, id } = want;
    if (sources.get(name) === id) return name;
    const other = `${name}@${digestOf(id)}`;
    if (sources.has(other)) return other;
    checkSource(want, config, this.check);
    const held = isFixed || sources.has(name) ? other : name;
    sources.set(held, id);
    return held;
  }

  keepOnly(kind: EnvoyKind, wanted: ReadonlyMap<string, Want>): void {
    this.sources.set(kind, new Map([...wanted].map(([held, { id }]) => [held, id])));
  }
}
