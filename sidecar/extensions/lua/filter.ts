// Runs a filter that a Lua script has registered.
import type { FilterKind } from '../../filters/kind.js';
import type { LuaFilter } from '../../model/generated/types.js';
import { FieldError } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import type { Stream } from '../../stream/stream.js';
import { useLua } from './rules.js';

export const create: FilterKind<LuaFilter> = (spec, site) => {
  if (spec.name === undefined) throw new FieldError(['name'], 'is required');
  const args = (spec.args ?? []).map(toByteString);
  const keyword = `lua.${toByteString(spec.name)}`;
  const find = useLua('filter', keyword, (need) => site.need(['name'], need), '', args);
  return {
    name: site.name,
    attach: (stream: Stream) => find(stream).attach?.(stream, args) ?? null,
  };
};
