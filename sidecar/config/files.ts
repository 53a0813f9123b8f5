// Reads configuration from files and folders.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../base/diagnostics.js';
import { loadPart } from '../base/load.js';
import { readText } from '../base/text.js';
import type { Translation } from '../haproxy/config/translate.js';
import { costOfText } from '../model/costs.js';
import type { Selector } from '../model/generated/types.js';
import {
  describeRejection,
  FieldError,
  rejectionOf,
  type Resource,
  type Room,
} from '../model/resource.js';
import { parseYaml, type ConfigDocument } from './yaml.js';

export interface LoadedFiles {
  readonly documents: ConfigDocument[];
  /** Each names its place and cause. With any, the documents must not be used. */
  readonly problems: string[];
  /** What was accepted and has no effect. */
  readonly notices: string[];
  /** Null if no file is a haproxy.cfg. */
  readonly haproxy: Translation | null;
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

/** A file is a haproxy.cfg by its ending, or else by starting like one. */
function isHaproxy(file: string, text: string): boolean {
  if (/\.(ya?ml|json)$/i.test(file)) return false;
  return (
    /\.cfg$/i.test(file) ||
    /^[ \t]*(global|defaults|frontend|backend|listen)([ \t][^:\n]*)?$/m.test(text)
  );
}

function isEnvoy(text: string): boolean {
  return /(^[ \t]*|")(static|dynamic)(_r|R)esources"?[ \t]*:/m.test(text);
}

export async function loadFiles(
  paths: readonly string[],
  room?: Room | null,
): Promise<LoadedFiles> {
  const documents: ConfigDocument[] = [];
  const problems: string[] = [];
  const notices: string[] = [];
  const haproxyFiles: { file: string; text: string }[] = [];
  let unparsed = 0;
  const complain = (path: string, error: unknown): never[] => {
    const missing = (error as NodeJS.ErrnoException).code === 'ENOENT';
    problems.push(
      `${path}  cannot be read: ${missing ? 'there is no such file' : messageOf(error)}`,
    );
    return [];
  };
  for (const path of paths) {
    for (const file of await filesAt(path).catch((error) => complain(path, error))) {
      try {
        const text = await readText(file);
        const haproxy = isHaproxy(file, text);
        // A haproxy.cfg is parsed later, with the others of its kind, and any other file at once.
        const peak = room ? unparsed + costOfText(text) : 0;
        const refusal = room?.refusal({ peak, growth: 0 });
        if (refusal) throw new Error(refusal);
        if (haproxy) {
          unparsed = peak;
          haproxyFiles.push({ file, text });
        } else if (isEnvoy(text)) {
          const { translateStatic } = loadPart(() => import('../envoy/config/static.js'));
          documents.push({
            resources: translateStatic(text, file, problems, notices),
            place: file,
          });
        } else documents.push(...parseYaml(text, file, problems));
      } catch (error) {
        complain(file, error);
      }
    }
  }
  const translated =
    haproxyFiles.length === 0
      ? null
      : loadPart(() => import('../haproxy/config/translate.js')).translate(haproxyFiles, problems);
  if (translated !== null)
    documents.push({ resources: translated.resources, place: haproxyFiles[0].file });
  findDuplicates(documents, problems);
  return {
    documents,
    problems,
    notices: [...notices, ...(translated?.notices ?? [])],
    haproxy: translated,
  };
}
