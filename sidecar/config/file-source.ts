// Keeps a sidecar's engine in step with its own files.
import type { Diagnostics } from '../base/diagnostics.js';
import {
  describeRejection,
  type Resource,
  type ResourceSink,
  type Room,
} from '../model/resource.js';
import { checkResources } from '../runtime/validate.js';
import { loadFiles, type LoadedFiles } from './files.js';
import type { Translations } from './formats.js';
import { watchFiles, type Watcher } from './watch.js';

/** What files are: all that a sidecar has, a base that a control plane adds to, or what the stub serves. */
export type Role = 'whole' | 'base' | 'served';

/** The resources in the files, and every fault that can be found without running them. */
export async function loadChecked(
  paths: readonly string[],
  role: Role,
  room?: Room | null,
): Promise<LoadedFiles & { resources: Resource[] }> {
  const loaded = await loadFiles(paths, room);
  const { documents, problems } = loaded;
  const resources = documents.flatMap((document) => document.resources);
  for (const { selector, place } of documents) {
    if (selector !== undefined && role !== 'served')
      problems.push(`${place}  "selector" is for the control stub's files only`);
  }
  // A format that joins its files leaves out a line that it cannot read, so the rest can still be checked.
  const checkable = loaded.translations.size === 1 && documents.length === 1;
  if (problems.length > 0 && !checkable) return { ...loaded, resources };
  // Documents for different sidecars may well bind the same address.
  const groups = role === 'served' ? documents.map((document) => document.resources) : [resources];
  const rejections = groups.flatMap((group) =>
    checkResources(group, role === 'whole' && problems.length === 0),
  );
  return { ...loaded, resources, problems: [...problems, ...rejections.map(describeRejection)] };
}

export class FileSource {
  /** What was wrong at the last reading. */
  problems: string[] = [];
  /** As of the last good reading. */
  translations: Translations = new Map();
  private watcher: Watcher | null = null;
  private reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly paths: readonly string[],
    private readonly sink: ResourceSink,
    private readonly role: Role,
    private readonly diagnostics: Diagnostics,
    private readonly room: Room | null = null,
  ) {}

  /** Throws all the problems of the first reading. */
  async start(watch = true): Promise<void> {
    if (watch) this.watcher = await watchFiles(this.paths, () => this.reload());
    this.reading = this.read();
    await this.reading;
    if (this.problems.length > 0) throw new Error(this.problems.join('\n'));
  }

  reload(): Promise<unknown> {
    return (this.reading = this.reading.then(async () => {
      await this.read();
      for (const problem of this.problems) this.diagnostics.error('config', problem);
      if (this.problems.length === 0) this.diagnostics.info('config', 'the files are applied');
      else this.diagnostics.warn('config', 'the last good configuration keeps serving');
    }));
  }

  close(): void {
    this.watcher?.close();
  }

  private async read(): Promise<void> {
    const loaded = await loadChecked(this.paths, this.role, this.room);
    const { resources, problems, notices, translations } = loaded;
    for (const notice of notices) this.diagnostics.info('config', notice);
    const opensSockets = [...translations.values()].some((one) => one.opensSockets);
    // A save that was cut short leaves an empty file, which must not take every listener away.
    const empty = resources.length === 0 && !opensSockets;
    if (problems.length === 0 && empty && this.role === 'whole') {
      problems.push(`${this.paths.join(', ')}  there is nothing to serve`);
    }
    if (problems.length > 0) {
      this.problems = problems;
    } else {
      this.translations = translations;
      const rejections = await this.sink.apply({ source: 'file', put: resources, complete: true });
      this.problems = rejections.map(describeRejection);
    }
  }
}
