// Runs the LuaScript resources. Others name not a script but what one has registered, as in "action lua.hello".
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import { describeKey, FieldError, type ResourceOf } from '../../model/resource.js';
import { checkName } from '../../runtime/compile/fields.js';
import type { Engine } from '../../runtime/engine.js';
import type { AddedRunner, RunnerSite } from '../../runtime/kinds/added.js';
import { keywordsOf, type LuaKeyword } from './keywords/table.js';

const NOT_ALLOWED = 'a pushed script runs only where the sidecar is started with --allow-lua';
const UNDER_ISTIO =
  'under Istio, set PILLION_ALLOW_LUA to "true" in the proxyMetadata of the annotation proxy.istio.io/config';

export interface RunningScript {
  readonly keywords: ReadonlyMap<string, LuaKeyword>;
  /** Runs its init functions and starts its tasks, once. Returns whether it has done so now. */
  start(): boolean;
  /** Ends its tasks, and the rest once no stream is in it. */
  retire(): void;
  close(): void;
}

export class LuaScripts implements AddedRunner<'luaScript'> {
  readonly items: Map<string, LuaKeyword>;
  private readonly scripts = new Map<string, RunningScript>();
  /** Deleted or replaced, and kept for as long as something names a keyword that only they have. */
  private readonly former = new Set<RunningScript>();

  constructor(private readonly site: RunnerSite) {
    this.items = keywordsOf(site.shared);
  }

  check(resource: ResourceOf<'luaScript'>): void {
    this.load(resource, null).close();
  }

  put(resource: ResourceOf<'luaScript'>): void {
    const script = this.load(resource, this.site.engine);
    try {
      this.checkKeywords(resource.name, script);
    } catch (error) {
      script.close();
      throw error;
    }
    this.remove(resource.name);
    this.scripts.set(resource.name, script);
    // An earlier version serves on until this one has started.
    for (const [key, keyword] of script.keywords)
      if (!this.items.has(key)) this.items.set(key, keyword);
  }

  remove(name: string): void {
    const script = this.scripts.get(name);
    this.scripts.delete(name);
    if (script !== undefined) this.former.add(script);
  }

  start(): void {
    for (const script of this.scripts.values()) {
      if (!script.start()) continue;
      for (const [key, keyword] of script.keywords) this.items.set(key, keyword);
    }
  }

  settle(): void {
    if (this.former.size === 0) return;
    const named = this.namedKeywords();
    for (const script of this.former) {
      let isNeeded = false;
      for (const [key, keyword] of script.keywords) {
        // A newer script may have taken the keyword over.
        if (this.items.get(key) !== keyword) continue;
        if (named.has(key)) isNeeded = true;
        else this.items.delete(key);
      }
      if (isNeeded) continue;
      this.former.delete(script);
      script.retire();
    }
  }

  close(): void {
    for (const script of [...this.scripts.values(), ...this.former]) script.close();
  }

  private namedKeywords(): Set<string> {
    const named = new Set<string>();
    for (const { needs } of this.site.users()) {
      for (const { kind, name } of needs) if (kind === 'luaScript') named.add(name);
    }
    return named;
  }

  private load(resource: ResourceOf<'luaScript'>, engine: Engine | null): RunningScript {
    const { spec, locate } = resource;
    checkName(['name'], spec.name);
    // A worker gets only what the main process has accepted.
    const allowsPushed = this.site.options.allowLua || this.site.engine?.follows;
    if (locate === undefined && !allowsPushed)
      throw new Error(spec.envoyApi ? `${NOT_ALLOWED}; ${UNDER_ISTIO}` : NOT_ALLOWED);
    if (spec.singleState && this.site.engine?.workers)
      throw new FieldError(
        ['singleState'],
        'with --workers, each process has a Lua state of its own; for that, use lua-load-per-thread and not lua-load',
      );
    const { Script } = loadPart(() => import('./script.js'));
    return new Script(resource, engine, this.site.shared);
  }

  private checkKeywords(name: string, { keywords }: RunningScript): void {
    for (const [other, script] of this.scripts) {
      if (other === name) continue;
      const taken = [...keywords.keys()].find((key) => script.keywords.has(key));
      if (taken) throw new Error(`the ${taken} is already registered by script "${other}"`);
    }
    for (const user of this.site.users()) {
      for (const need of user.needs) {
        if (need.kind !== 'luaScript' || !keywords.has(need.name)) continue;
        try {
          need.prepare?.(keywords.get(need.name));
        } catch (error) {
          const reason = `${describeKey(user)} cannot use its ${need.name}: ${messageOf(error)}`;
          throw new Error(reason, { cause: error });
        }
      }
    }
  }
}
