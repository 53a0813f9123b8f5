// Reads a module's files, and turns each into a CommonJS script that has the same lines.
import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, resolve } from 'node:path';
import { Script } from 'node:vm';
import type * as Sucrase from 'sucrase';
import { messageOf } from '../../base/diagnostics.js';
import { readBytes, unmarked } from '../../base/text.js';
import type { Folders } from './folders.js';

const MAX_FILES = 256;
const MAX_FILE_BYTES = 8 * 2 ** 20;

/** All that one version has read. It is plain data, so that it can be sent to a worker. */
export interface Sources {
  /** Real paths, by the importing file and what it asked for. */
  readonly paths: Record<string, string | undefined>;
  /** By real path. */
  readonly scripts: Record<string, string | undefined>;
}

function loadCompiler(path: string): typeof Sucrase {
  try {
    return createRequire(import.meta.url)('sucrase');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error;
    throw new Error(
      `${path} needs the optional package "sucrase", which is not installed; install it beside Pillion, or compile the file to CommonJS`,
      { cause: error },
    );
  }
}

function isScript(text: string): boolean {
  try {
    return new Script(text) instanceof Script;
  } catch {
    return false;
  }
}

function toScript(path: string, text: string): string {
  if (path.endsWith('.json')) return `module.exports = JSON.parse(${JSON.stringify(text)});`;
  const typed = /\.[cm]?ts$/.test(path);
  if (path.endsWith('.cjs') || (!typed && isScript(text))) return text;
  const { transform } = loadCompiler(path);
  try {
    const transforms: Sucrase.Transform[] = typed ? ['typescript', 'imports'] : ['imports'];
    return transform(text, { transforms, disableESTransforms: true }).code;
  } catch (error) {
    const { loc } = error as { loc?: { line: number } };
    const reason = messageOf(error).replace(/ \(\d+:\d+\)$/, '');
    throw new Error(`${path}:${loc?.line ?? 1}: ${reason}`, { cause: error });
  }
}

/** As TypeScript has it, "./a.js" may mean a.ts. */
function spellingsOf(path: string): string[] {
  const endings = ['.ts', '.js', '/index.ts', '/index.js'];
  return [path, path.replace(/js$/, 'ts'), ...endings.map((ending) => path + ending)];
}

export class SourceReader {
  constructor(
    private readonly folders: Folders,
    readonly sources: Sources = { paths: {}, scripts: {} },
  ) {}

  findEntry(file: string): string {
    const candidates = this.folders.real.map((folder) => resolve(folder, file));
    return (this.sources.paths.entry ??= this.first(candidates, file));
  }

  findImport(importer: string, specifier: string): string {
    const candidates = spellingsOf(resolve(dirname(importer), specifier));
    return (this.sources.paths[`${importer}\n${specifier}`] ??= this.first(candidates, specifier));
  }

  scriptOf(path: string): string {
    return (this.sources.scripts[path] ??= this.read(path));
  }

  private first(candidates: readonly string[], shown: string): string {
    for (const candidate of candidates) {
      const path = this.folders.admit(candidate, shown);
      if (path !== undefined && statSync(path).isFile()) return path;
    }
    throw new Error(`there is no file ${shown}`);
  }

  private read(path: string): string {
    if (Object.keys(this.sources.scripts).length >= MAX_FILES)
      throw new Error(`a module can have at most ${MAX_FILES} files, apart from packages`);
    return toScript(path, unmarked(readBytes(path, MAX_FILE_BYTES)).toString());
  }
}
