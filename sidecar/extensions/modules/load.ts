// Runs a module's files, and checks what they export.
//
// Node's own loaders keep a file for ever, and follow imports anywhere. Here each version has its own copy of each
// file, which goes when the version does.
import { createRequire, isBuiltin } from 'node:module';
import { dirname } from 'node:path';
import { compileFunction, runInNewContext } from 'node:vm';
import type * as Api from '../../../api/module.js';
import type { Clock } from '../../base/clock.js';
import { LEVELS, type Diagnostics } from '../../base/diagnostics.js';
import { didYouMean } from '../../base/suggest.js';
import { placeOf, reasonOf } from './error-places.js';
import { Folders } from './folders.js';
import { Handle } from './handle.js';
import { SourceReader, type Sources } from './sources.js';
import { Version, type ModuleSettings } from './version.js';

const LOAD_LIMIT = 5000;
const PARAMETERS = ['exports', 'require', 'module', '__filename', '__dirname'];
const HOOKS = ['onRequest', 'onResponse', 'onEnd'];
const GROUPS = ['filter', 'actions', 'fetches', 'converters'];

interface Surroundings {
  readonly clock: Clock;
  readonly diagnostics: Diagnostics;
  readonly folders: readonly string[];
}

class Linker {
  private readonly files = new Map<string, { exports: unknown }>();

  constructor(
    private readonly reader: SourceReader,
    private readonly folders: Folders,
  ) {}

  exportsOf(path: string): unknown {
    const known = this.files.get(path);
    if (known !== undefined) return known.exports;
    const run = compileFunction(this.reader.scriptOf(path), PARAMETERS, { filename: path });
    const file = { exports: {} };
    const require = (specifier: string): unknown => this.require(path, specifier);
    this.files.set(path, file);
    run.call(file.exports, file.exports, require, file, path, dirname(path));
    return file.exports;
  }

  private require(importer: string, specifier: string): unknown {
    if (specifier === 'pillion/module') return {};
    if (/^\.{0,2}\//.test(specifier))
      return this.exportsOf(this.reader.findImport(importer, specifier));
    const require = createRequire(importer);
    if (!isBuiltin(specifier))
      this.folders.admit(require.resolve(specifier), `the package "${specifier}"`);
    return require(specifier);
  }
}

function checkKeys(what: string, value: object, known: readonly string[]): void {
  const stranger = Object.keys(value).find((key) => !known.includes(key));
  if (stranger !== undefined)
    throw new Error(`${what} has the unknown key "${stranger}"${didYouMean(stranger, known)}`);
}

function checkShape(value: unknown): Api.Module {
  const module = (value ?? {}) as Record<string, unknown>;
  if (typeof module === 'object') checkKeys('the module', module, [...GROUPS, 'close']);
  const groups = GROUPS.filter((group) => module[group] !== undefined);
  if (groups.length === 0)
    throw new Error(`the default export must give one of: ${GROUPS.join(', ')}`);
  for (const group of groups) {
    const members = module[group];
    if (typeof members !== 'object' || members === null)
      throw new Error(`"${group}" must be an object`);
    // An instance of a class may have fields of its own.
    if (group === 'filter' && Object.getPrototypeOf(members) !== Object.prototype) continue;
    if (group === 'filter') checkKeys('the filter', members, HOOKS);
    for (const [name, member] of Object.entries(members))
      if (typeof member !== 'function') throw new Error(`${group}.${name} must be a function`);
  }
  return module;
}

/** It ends an endless loop too, if that comes before the first `await`. */
async function inTime(work: () => unknown): Promise<unknown> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise((_, reject) => {
    timer = setTimeout(reject, LOAD_LIMIT, `its setup took more than ${LOAD_LIMIT} ms`);
  });
  try {
    const limits = { timeout: LOAD_LIMIT, displayErrors: false };
    return await Promise.race([runInNewContext('work()', { work }, limits), late]);
  } finally {
    clearTimeout(timer);
  }
}

/** `handle` is that of the version before, if there is one. */
export async function loadVersion(
  settings: ModuleSettings,
  { clock, diagnostics, folders: allowed }: Surroundings,
  handle = new Handle(),
  sources?: Sources,
): Promise<Version> {
  const folders = new Folders(allowed);
  const reader = new SourceReader(folders, sources);
  const entry = reader.findEntry(settings.file);
  const host: Api.Host = {
    config: { ...settings.config },
    log(level, message) {
      if (!LEVELS.includes(level)) throw new Error(`the level must be one of ${LEVELS.join(', ')}`);
      diagnostics[level]('filter', `module ${settings.name}: ${message}`);
    },
  };
  reader.scriptOf(entry);
  try {
    const made = await inTime(() => {
      const exports = new Linker(reader, folders).exportsOf(entry) as { default?: unknown } | null;
      const main = exports?.default ?? exports;
      return typeof main === 'function' ? main(host) : main;
    });
    const origin = { entry, folders: folders.real, sources: reader.sources };
    return new Version(settings, checkShape(made), origin, handle, clock, diagnostics);
  } catch (error) {
    throw new Error(`${placeOf(error, folders.real) ?? entry}: ${reasonOf(error)}`, {
      cause: error,
    });
  }
}
