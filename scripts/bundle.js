// Joins compiled modules that are always loaded together, since Node takes longer to find a file than to run it.
//
// Each joined module's own file is left as a re-export, so there is still one copy of it for all to import.
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { build } from 'esbuild';

/**
 * A group has its roots, and all that they import at once and no earlier group has. Whoever needs one of its
 * modules loads all, so a group should import no large package.
 */
const GROUPS = {
  engine: [
    'cli/run',
    'cli/inject/command',
    'cli/intercept/command',
    'cli/control',
    'cli/wait',
    'cli/parts',
    'process/sidecar',
    'net/native/driver',
    'admin/port/server',
  ],
  rules: ['rules/compile', 'extensions/*/rules'],
  haproxy: ['haproxy/config/translate', 'extensions/*/haproxy'],
};

const from = (file, target) => `./${relative(dirname(file), target)}`;

function importsOf(file, modules) {
  return modules[file].imports
    .filter(({ path, kind }) => kind === 'import-statement' && path[0] === '.')
    .map(({ path }) => join(dirname(file), path));
}

function closureOf(roots, modules, taken) {
  const patterns = roots.map((root) => RegExp(`^dist/sidecar/${root.replace('*', '[^/]+')}\\.js$`));
  const isRoot = (file) => patterns.some((pattern) => pattern.test(file));
  const members = new Set(Object.keys(modules).filter(isRoot));
  for (const member of members)
    for (const target of importsOf(member, modules)) if (!taken.has(target)) members.add(target);
  return [...members].filter((member) => !taken.has(member));
}

/** In a joined file, a constant that is read too early is undefined, and no error. */
function refuseCycles(modules) {
  const clear = new Set();
  const visit = (file, path) => {
    if (path.includes(file))
      throw new Error(`these import each other: ${path.slice(path.indexOf(file)).join(', ')}`);
    if (clear.has(file)) return;
    for (const target of importsOf(file, modules)) visit(target, [...path, file]);
    clear.add(file);
  };
  for (const file of Object.keys(modules)) visit(file, []);
}

async function joinGroup(outfile, members, modules) {
  const aliases = members.map((member, index) =>
    modules[member].exports.map((name) => [name, `${name}$${index}`]),
  );
  const list = (pairs) => pairs.map((pair) => pair.join(' as ')).join(', ');
  const resolve = ({ path, resolveDir, kind }) => {
    const target = relative('.', join(resolveDir, path));
    return members.includes(target) && kind === 'import-statement'
      ? undefined
      : { path: from(outfile, target), external: true };
  };
  const load = ({ path }) => {
    const url = `new URL('${from(outfile, path)}', import.meta.url).href`;
    return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', url) };
  };
  const contents = members.map(
    (member, at) => `export { ${list(aliases[at])} } from './${member}';`,
  );
  await build({
    stdin: { contents: contents.join('\n'), resolveDir: '.' },
    outfile,
    bundle: true,
    packages: 'external',
    format: 'esm',
    platform: 'node',
    logLevel: 'warning',
    plugins: [
      {
        name: 'group',
        setup({ onResolve, onLoad }) {
          onResolve({ filter: /^\./ }, resolve);
          onLoad({ filter: /\.js$/ }, load);
        },
      },
    ],
  });
  members.forEach((member, at) => {
    const names = list(aliases[at].map((pair) => pair.toReversed()));
    writeFileSync(member, `export { ${names} } from '${from(member, outfile)}';\n`);
  });
}

/** `modules` has the imports and exports of each file in dist/. */
export async function bundle(modules) {
  refuseCycles(modules);
  const taken = new Set();
  for (const [name, roots] of Object.entries(GROUPS)) {
    const members = closureOf(roots, modules, taken);
    await joinGroup(`dist/${name}.js`, members, modules);
    for (const member of members) taken.add(member);
  }
}
