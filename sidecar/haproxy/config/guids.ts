// `guid`: a name for a proxy or a server that is unique in the configuration, and outlasts a renaming.
import { isDeepStrictEqual } from 'node:util';
import type { Words } from '../../rules/keyword.js';
import type { GuidOwner } from './gathered/global.js';
import type { LineSite } from './proxy.js';

export function takeGuid(words: Words, owner: GuidOwner, { whole }: LineSite): void {
  const guid = words.take('the identifier');
  if (!/^[\w.:-]{1,127}$/.test(guid))
    throw new Error(`a guid has up to 127 letters, digits and "-_.:", unlike "${guid}"`);
  const { guids } = whole.global;
  const earlier = guids.get(guid);
  if (earlier !== undefined && !isDeepStrictEqual(earlier, owner))
    throw new Error(`${earlier.kind} "${earlier.name}" has this guid`);
  guids.set(guid, owner);
}
