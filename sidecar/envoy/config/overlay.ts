// Merges the bootstrap of --config-yaml into that of the file, as protobuf merges two messages.
import { isMapping } from '../../model/json.js';
import type { Message } from './schema.js';

/** Maps and Structs, whose entries are replaced whole. */
const MAPS = ['metadata', 'static_layer'];

function mergedField(key: string, base: unknown, overlay: unknown): unknown {
  if (Array.isArray(base) && Array.isArray(overlay)) return [...base, ...overlay];
  if (!isMapping(base) || !isMapping(overlay) || '@type' in overlay) return overlay;
  return MAPS.includes(key) ? { ...base, ...overlay } : merged(base, overlay);
}

export function merged(base: Message, overlay: Message): Message {
  const result = { ...base };
  for (const [key, value] of Object.entries(overlay))
    result[key] = mergedField(key, base[key], value);
  return result;
}
