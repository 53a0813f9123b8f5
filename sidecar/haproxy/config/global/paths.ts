// `default-path`: where the relative paths of a configuration start.
import { statSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import type { Global } from '../gathered/global.js';
import { textOf } from '../lines.js';
import type { Keywords, LineSite } from '../proxy.js';
import { oneOf } from '../values.js';

function splitPlace(place: string): { file: string; line: number } {
  const colon = place.lastIndexOf(':');
  return { file: place.slice(0, colon), line: Number(place.slice(colon + 1)) };
}

/** Where a file that the line at `place` names is. */
export function resolvePath({ defaultPaths }: Global, path: string, place: string): string {
  const { file, line } = splitPlace(place);
  const policy = defaultPaths.findLast((one) =>
    one.file === file ? one.line < line : !one.filesRead.includes(file),
  );
  return policy === undefined || isAbsolute(path) ? path : join(policy.folderFor(file), path);
}

export const pathKeywords: Keywords<LineSite> = {
  'default-path': (words, { whole: { global }, place }) => {
    const policy = oneOf(words, ['current', 'config', 'parent', 'origin']);
    const origin = policy === 'origin' ? textOf(words.take('the folder')) : '.';
    if (!statSync(origin, { throwIfNoEntry: false })?.isDirectory())
      throw new Error(`there is no folder ${origin}`);
    const folderFor = (file: string): string => {
      if (policy === 'config') return dirname(file);
      return policy === 'parent' ? join(dirname(file), '..') : origin;
    };
    const filesRead = global.env.HAPROXY_CFGFILES?.split(';') ?? [];
    global.defaultPaths.push({ ...splitPlace(place), filesRead, folderFor });
  },
};
