// An esbuild plugin that turns `loadPart(() => import('./part.js'))` into a call with the part's path.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, posix, relative, sep } from 'node:path';

const LAZY_IMPORT = /\bloadPart\(\s*\(\) =>\s*import\('([^']+)'\),?\s*\)/g;
const OTHER_CALL = /\bloadPart[(<](?!')/;

/** The path of each part that the build has met. */
export const lazyParts = new Set();

function rewrite(file) {
  const source = readFileSync(file, 'utf8');
  if (source.includes('function loadPart')) return undefined;
  const contents = source.replace(LAZY_IMPORT, (_, specifier) => {
    const target = join(dirname(file), specifier);
    if (!existsSync(target.replace(/js$/, 'ts'))) throw new Error(`there is no ${specifier}`);
    const path = relative('sidecar', target).replaceAll(sep, posix.sep);
    lazyParts.add(path);
    return `loadPart('${path}')`;
  });
  if (OTHER_CALL.test(contents)) throw new Error("write loadPart(() => import('./part.js'))");
  return { contents, loader: 'ts' };
}

export const lazyImports = {
  name: 'lazy-imports',
  setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, ({ path }) => rewrite(path)),
};
