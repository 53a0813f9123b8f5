// Keeps of a message's JSON only what a field mask names.
import { isMapping } from '../../../model/json.js';
import type { Message } from '../../config/schema.js';

export type Paths = readonly (readonly string[])[];

export function parseMask(text: string): Paths {
  return text.split(',').map((path) => path.split('.'));
}

export function masked(json: Message, paths: Paths): Message {
  const kept: Message = {};
  for (const [key, value] of Object.entries(json)) {
    const below = paths.filter(([first]) => first === key).map((path) => path.slice(1));
    if (key === '@type' || below.some((path) => path.length === 0)) kept[key] = value;
    else if (below.length > 0 && isMapping(value)) kept[key] = masked(value, below);
  }
  return kept;
}
