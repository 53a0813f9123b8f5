// Envoy's Lua filter: each piece of code becomes a script of ours, and the filter names that script.
import type { Filter, LuaChunk } from '../../model/generated/types.js';
import type { Use } from './filters.js';
import type { Part } from './part.js';
import { digestOf, inlineOf } from './site.js';

export function chunkOf(source: Part | undefined): LuaChunk | undefined {
  if (source === undefined) return undefined;
  return source.has('filename') ? { file: source.text('filename') } : { source: inlineOf(source) };
}

function defaultChunkOf(config: Part): LuaChunk | undefined {
  const source = config.text('inline_code');
  if (!source) return chunkOf(config.part('default_source_code'));
  if (config.has('default_source_code'))
    config.refuse('inline_code', 'cannot be given together with default_source_code');
  return { source };
}

export function luaOf({ name, config, own, site }: Use): Filter {
  // A script is named for its code, so listeners and routes that repeat it share one Lua state.
  const emit = (chunk: LuaChunk | undefined, label: string): string | undefined => {
    if (chunk === undefined) return undefined;
    const script = `envoy-${digestOf([name, label, chunk, site.isStatic])}`;
    const chunks = [{ name: chunk.file ?? label, ...chunk }];
    site.emit('luaScript', { name: script, chunks, envoyApi: true });
    return script;
  };
  const named = new Map<string, string | undefined>();
  for (const [key, source] of config.entries('source_codes'))
    named.set(key, emit(chunkOf(source), key));
  let script = emit(defaultChunkOf(config), name);
  const args = config.flag('clear_route_cache') === false ? ['keep-route'] : undefined;
  if (own?.flag('disabled')) return {};
  if (own?.has('name')) script = named.get(own.text('name') ?? '');
  else if (own?.has('source_code')) script = emit(chunkOf(own.part('source_code')), name);
  return script === undefined ? {} : { lua: { name: script, args } };
}
