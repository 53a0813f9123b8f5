// Builds dist/: the generated model, the TypeScript sources, the schema, and the native addon if it can.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import headers from 'node-api-headers';
import { bundle } from './bundle.js';
import { generate } from './generate.js';
import { lazyImports, lazyParts } from './lazy-imports.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const PAGE = 'sidecar/admin/status/page';

function filesUnder(folder, ending) {
  return readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith(ending))
    .map((file) => join(folder, file));
}

async function compileSources() {
  const sources = ['sidecar', 'control-stub'].flatMap((folder) => filesUnder(folder, '.ts'));
  const { metafile } = await build({
    entryPoints: sources,
    metafile: true,
    outdir: 'dist',
    outbase: '.',
    format: 'esm',
    platform: 'node',
    target: 'node20.19',
    plugins: [lazyImports],
    logLevel: 'warning',
  });
  const wanted = new Set(sources.map((source) => join('dist', source.replace(/ts$/, 'js'))));
  wanted.add(join('dist', PAGE, 'main.js'));
  for (const output of filesUnder('dist', '.js')) if (!wanted.has(output)) rmSync(output);
  writeFileSync('dist/lazy-parts.json', JSON.stringify([...lazyParts].sort()));
  await bundle(metafile.outputs);
}

async function bundlePage() {
  const files = ['index.html', 'main.js', 'style.css', 'icon.svg'];
  await build({
    entryPoints: files.map((file) => join(PAGE, file)),
    outdir: join('dist', PAGE),
    bundle: true,
    format: 'esm',
    target: 'es2023',
    loader: { '.html': 'copy', '.svg': 'copy' },
    logLevel: 'warning',
  });
}

function compileAddon() {
  if (process.platform !== 'linux') return;
  const source = 'sidecar/net/native/addon.c';
  const output = `dist/sidecar/net/native/linux-${process.arch}.node`;
  const builtAt = statSync(output, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (builtAt > statSync(source).mtimeMs) return;
  mkdirSync(dirname(output), { recursive: true });
  const flags = ['-O2', '-Wall', '-Wextra', '-shared', '-fPIC', '-fvisibility=hidden'];
  const compiler = spawnSync(
    process.env.CC ?? 'cc',
    [...flags, `-I${headers.include_dir}`, source, '-o', output],
    { stdio: ['ignore', 2, 2] },
  );
  if (compiler.status !== 0) {
    const cause = compiler.error ? 'no C compiler was found' : 'it did not compile';
    console.error(`The native socket driver is not built (${cause}); node:net will be used.`);
  }
}

const model = generate();
await compileSources();
// It reads the loader's own tables, which exist only now.
(await import('./schema.js')).writeSchema(model, 'dist/schema.json');
await bundlePage();
compileAddon();
