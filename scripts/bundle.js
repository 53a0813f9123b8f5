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
    'cli/sidecar',
    'net/native/driver',
    'admin/http',
  ],
  rules: ['rules/compile'],
  haproxy: ['config/haproxy/translate'],
};

const from = (file, target) => `./${relative(dirname(file), target)}`;

function closureOf(roots, modules, taken) {
  const members = new Set(roots.map((root) => `dist/sidecar/${root}.js`));
  for (const member of members) {
    for (const { path, kind } of modules[member].imports) {
      const target = join(dirname(member), path);
      if (kind === 'import-statement' && path[0] === '.' && !taken.has(target)) members.add(target);
    }
  }
  return [...members].filter((member) => !taken.has(member));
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
  const taken = new Set();
  for (const [name, roots] of Object.entries(GROUPS)) {
    const members = closureOf(roots, modules, taken);
    await joinGroup(`dist/${name}.js`, members, modules);
    for (const member of members) taken.add(member);
  }
}
