// Reads configuration from files and folders.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../base/diagnostics.js';
import { readText } from '../base/text.js';
import { costOfText } from '../model/costs.js';
import type { Selector } from '../model/generated/types.js';
import {
  describeRejection,
  FieldError,
  rejectionOf,
  type Resource,
  type Room,
} from '../model/resource.js';
import {
  FILE_FORMATS,
  type FileFormat,
  type FileText,
  type Translated,
  type Translations,
} from './formats.js';
import { parseYaml, type ConfigDocument } from './yaml.js';

export interface LoadedFiles {
  readonly documents: ConfigDocument[];
  /** Each names its place and cause. With any, the documents must not be used. */
  readonly problems: string[];
  /** What was accepted and has no effect. */
  readonly notices: string[];
  readonly translations: Translations;
}

/** The file itself, or a folder's files. Kubernetes and editors keep theirs under dotted names. */
export async function filesAt(path: string): Promise<string[]> {
  if (!(await stat(path)).isDirectory()) return [path];
  const names = (await readdir(path)).filter((name) => /^[^.].*\.(ya?ml|json|cfg)$/i.test(name));
  return names.sort().map((name) => join(path, name));
}

/** Equal for selectors that choose the same sidecars. */
export function selectorKey({ nodeIds = [], labels = [] }: Selector = {}): string {
  return JSON.stringify([nodeIds.toSorted(), labels.toSorted()]);
}

function findDuplicates(documents: readonly ConfigDocument[], problems: string[]): void {
  const seen = new Map<string, Resource>();
  for (const { selector, resources } of documents) {
    const audience = selectorKey(selector);
    for (const resource of resources) {
      const key = `${resource.kind} ${resource.name} ${audience}`;
      const first = seen.get(key);
      if (first === undefined) {
        seen.set(key, resource);
      } else {
        const error = new FieldError(['name'], `is already defined at ${first.locate?.([])}`);
        problems.push(describeRejection(rejectionOf(resource, error)));
      }
    }
  }
}

function cannotRead(path: string, error: unknown): string {
  const missing = (error as NodeJS.ErrnoException).code === 'ENOENT';
  return `${path}  cannot be read: ${missing ? 'there is no such file' : messageOf(error)}`;
}

/** One reading of a set of files. */
class Reading implements LoadedFiles {
  readonly documents: ConfigDocument[] = [];
  readonly problems: string[] = [];
  readonly notices: string[] = [];
  readonly translations = new Map<FileFormat, Translated>();
  /** The files that are translated at the end, with the others of their format. */
  private readonly waiting = new Map<FileFormat, FileText[]>();
  private costOfWaiting = 0;

  constructor(private readonly room?: Room | null) {}

  /** Throws if there is no room to parse it. */
  add(file: string, text: string): void {
    const peak = this.room ? this.costOfWaiting + costOfText(text) : 0;
    const refusal = this.room?.refusal({ peak, growth: 0 });
    if (refusal) throw new Error(refusal);
    const format = FILE_FORMATS.find((one) => one.recognizes(file, text));
    if (format === undefined) {
      this.documents.push(...parseYaml(text, file, this.problems));
    } else if (format.joinsFiles) {
      this.costOfWaiting = peak;
      const earlier = this.waiting.get(format) ?? [];
      this.waiting.set(format, [...earlier, { file, text }]);
    } else {
      this.translate(format, [{ file, text }]);
    }
  }

  finish(): LoadedFiles {
    const { documents, problems, notices, translations } = this;
    for (const [format, files] of this.waiting)
      translations.set(format, this.translate(format, files));
    findDuplicates(documents, problems);
    return { documents, problems, notices, translations };
  }

  private translate(format: FileFormat, files: readonly FileText[]): Translated {
    const translated = format.translate(files, this.problems);
    this.documents.push({ resources: translated.resources, place: files[0].file });
    for (const notice of translated.notices) this.notices.push(notice);
    return translated;
  }
}

export async function loadFiles(
  paths: readonly string[],
  room?: Room | null,
): Promise<LoadedFiles> {
  const reading = new Reading(room);
  for (const path of paths) {
    const files = await filesAt(path).catch((error) => {
      reading.problems.push(cannotRead(path, error));
      return [];
    });
    for (const file of files) {
      try {
        reading.add(file, await readText(file));
      } catch (error) {
        reading.problems.push(cannotRead(file, error));
      }
    }
  }
  return reading.finish();
}
