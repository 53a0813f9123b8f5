// Finds or builds Istio's programs, and copies what a pod runs to where its user can read it.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, readdir, realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const MODULE = fileURLToPath(new URL('..', import.meta.url));
const ROOT = join(MODULE, '../../..');
const BUILT = join(ROOT, '.cache/istio');
// Without optimisation, a cold build takes a fraction of the time.
const FLAGS = [
  '-buildvcs=false',
  '-tags=vtprotobuf,disable_pgv',
  '-gcflags=all=-N -l',
  '-ldflags=-s -w',
];

async function run(program, args, cwd) {
  const { stdout } = await promisify(execFile)(program, args, { cwd });
  return stdout.trim();
}

async function bootstrapTemplate() {
  const module = await run('go', ['mod', 'download', '-json', 'istio.io/istio'], MODULE);
  return join(JSON.parse(module).Dir, 'tools/packaging/common/envoy_bootstrap.json');
}

/** Go builds nothing anew that is up to date. */
export async function istioPrograms() {
  const { ISTIOD, PILOT_AGENT, ISTIOCTL, BOOTSTRAP_TEMPLATE } = process.env;
  if (!ISTIOD || !PILOT_AGENT || !ISTIOCTL) {
    await run('go', ['build', ...FLAGS, '-o', `${BUILT}/`, 'tool'], MODULE);
  }
  return {
    istiod: ISTIOD ?? join(BUILT, 'pilot-discovery'),
    agent: PILOT_AGENT ?? join(BUILT, 'pilot-agent'),
    istioctl: ISTIOCTL ?? join(BUILT, 'istioctl'),
    template: BOOTSTRAP_TEMPLATE ?? (await bootstrapTemplate()),
  };
}

/** Resolves to the copy, which every user may read. */
export async function copyForAll(from, to) {
  await run('cp', ['--dereference', '--reflink=auto', from, to]);
  await run('chmod', ['a+rx', to]);
  return to;
}

/**
 * Resolves to the `command` that runs a copy of the build, and the `mounts` that it needs. The
 * dependencies take long to copy, so they are mounted, unless their own modes keep others out.
 */
export async function copyPillion(folder) {
  const dependencies = join(ROOT, 'node_modules');
  const isPublic = ((await stat(dependencies)).mode & 0o005) === 0o005;
  const parts = ['package.json', 'bin', 'dist', 'proto', ...(isPublic ? [] : ['node_modules'])];
  await mkdir(join(folder, 'node_modules'), { recursive: true });
  await run('cp', ['-R', '--reflink=auto', ...parts, folder], ROOT);
  await run('chmod', ['-R', 'a+rX', folder]);
  const node = await copyForAll(process.execPath, join(folder, 'node'));
  return {
    command: [node, join(folder, 'bin/pillion.js')],
    mounts: isPublic ? [[dependencies, join(folder, 'node_modules')]] : [],
  };
}

/** The `envoy` that PyPI's package puts on PATH is a Python script, which starts the real one. */
async function findEnvoy() {
  const found = await realpath(await run('sh', ['-c', 'command -v envoy']));
  const libraries = join(dirname(found), '../lib');
  const candidates = (await readdir(libraries)).map((python) =>
    join(libraries, python, 'site-packages/envoy/_bin/envoy'),
  );
  return candidates.find((path) => existsSync(path)) ?? found;
}

/** As `copyPillion`, for stock Envoy. */
export async function copyEnvoy(path) {
  const envoy = await copyForAll(process.env.ENVOY ?? (await findEnvoy()), path);
  return { command: [envoy], mounts: [] };
}
