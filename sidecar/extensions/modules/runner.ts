// Runs Module resources: loads each version, and retires the one before it.
import { loadPart } from '../../base/load.js';
import { FieldError, placed, type ResourceOf } from '../../model/resource.js';
import type { Driver } from '../../net/driver.js';
import { required } from '../../runtime/compile/fields.js';
import type { AddedRunner, RunnerSite } from '../../runtime/kinds/added.js';
import { Registry } from '../../runtime/kinds/registry.js';
import type { Sources } from './sources.js';
import type { ModuleSettings, Version } from './version.js';

const USUAL_TIMEOUT = 5000;
const LONGEST_TIMEOUT = 3_600_000;

function compileModule({ spec }: ResourceOf<'module'>): ModuleSettings {
  const { name = '', file, timeout = USUAL_TIMEOUT } = spec;
  if (!/^[\w-]{1,64}$/.test(name))
    throw new FieldError(['name'], 'must be 1 to 64 letters, digits, "_" and "-"');
  if (!/\.[cm]?[jt]s$/.test(required(['file'], file)))
    throw new FieldError(['file'], 'must end in .ts, .mts, .cts, .js, .mjs or .cjs');
  if (!(timeout > 0 && timeout <= LONGEST_TIMEOUT))
    throw new FieldError(['timeout'], 'must be more than 0, and at most 1h');
  const config = new Map<string, string>();
  spec.config?.forEach((setting, index) => {
    const field = ['config', index, 'name'];
    const key = required(field, setting.name);
    if (config.has(key)) throw new FieldError(field, `"${key}" is given twice`);
    config.set(key, setting.value ?? '');
  });
  return { name, file: file as string, timeout, config: Object.fromEntries(config) };
}

export class ModuleRegistry extends Registry<'module', Version> implements AddedRunner<'module'> {
  readonly sendsDeleted = true;

  /** Without an engine it only checks specs, and runs no code. */
  constructor(private readonly site: RunnerSite) {
    const refuse = (): never => {
      throw new Error('a module is loaded only by being put');
    };
    super('module', new Map(), refuse, site.users, (next, old) => {
      next?.takeOver();
      old?.release();
    });
  }

  override check(resource: ResourceOf<'module'>): void {
    compileModule(resource);
  }

  override put(resource: ResourceOf<'module'>): void | Promise<void> {
    const settings = compileModule(resource);
    // A worker is sent what the main process has read, as the files may have changed since.
    const { sources } = resource.spec as { sources?: Sources };
    const { engine } = this.site;
    return engine === null ? undefined : this.load(settings, engine.driver, sources);
  }

  /** Every worker runs the code that the main process has accepted, whatever has become of its files. */
  forWorkers(resource: ResourceOf<'module'>): ResourceOf<'module'> {
    const sources = this.items.get(resource.name)?.origin.sources;
    const spec = { ...resource.spec, sources: structuredClone(sources) };
    return { ...resource, spec };
  }

  close(): void {
    for (const version of this.items.values()) version.release();
    this.items.clear();
  }

  private async load(settings: ModuleSettings, driver: Driver, sources?: Sources): Promise<void> {
    const { loadVersion } = loadPart(() => import('./load.js'));
    const { clock, diagnostics } = driver;
    const folders = this.site.options.moduleFolders ?? [];
    const { handle } = this.items.get(settings.name) ?? {};
    const version = await loadVersion(
      settings,
      { clock, diagnostics, folders },
      handle,
      sources,
    ).catch((error) => Promise.reject(placed(['file'], error)));
    try {
      this.accept(settings.name, version);
    } catch (error) {
      version.release();
      throw error;
    }
  }
}
