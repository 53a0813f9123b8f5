// Follows a Dockerfile without a container engine: each stage is a folder, and RUN uses the host's tools.
import { execFile } from 'node:child_process';
import { chownSync, cpSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';

const linesOf = (file) =>
  readFileSync(file, 'utf8')
    .replaceAll('\\\n', '')
    .split('\n')
    .filter((line) => line !== '' && !line.startsWith('#'));

const copy = (from, to) => cpSync(from, to, { recursive: true, verbatimSymlinks: true });

/** It knows the patterns that ours has: "*", "!name" and plain paths. */
function makeContext(folder) {
  let names = readdirSync('.');
  const dropped = [];
  for (const pattern of linesOf('.dockerignore')) {
    if (pattern === '*') names = [];
    else if (pattern.startsWith('!')) names.push(pattern.slice(1));
    else dropped.push(pattern);
  }
  for (const name of names) copy(name, join(folder, name));
  for (const path of dropped) rmSync(join(folder, path), { recursive: true, force: true });
}

/**
 * Resolves to the last stage. A step that installs Debian packages would change the host, and is left out.
 * `images` has the folders of the images that build arguments name. The context is the repository unless it is given.
 */
export async function followDockerfile(file, scratch, { context, images = {} } = {}) {
  if (context === undefined) makeContext((context = join(scratch, 'context')));
  const declared = new Set();
  const stages = new Map();
  let stage;
  const steps = {
    ARG: (text) => declared.add(text.split('=')[0]),
    FROM(text) {
      const [image, , name = 'last'] = text.split(' ');
      stage = { root: join(scratch, name), workdir: '/', env: {} };
      stages.set(name, stage);
      const argument = /^\$\{(\w+)}$/.exec(image)?.[1];
      if (argument && !declared.has(argument)) throw new Error(`${file}: no ARG ${argument}`);
      if (argument) copy(images[argument], stage.root);
      if (image.startsWith('node:')) copy(process.execPath, join(stage.root, 'usr/local/bin/node'));
    },
    WORKDIR(path) {
      stage.workdir = path;
      mkdirSync(join(stage.root, path), { recursive: true });
    },
    COPY(text) {
      const option = (name) => RegExp(`--${name}=(\\S+)`).exec(text)?.[1];
      const sources = text.split(' ').filter((word) => !word.startsWith('--'));
      const target = sources.pop();
      const from = option('from') ? stages.get(option('from')).root : context;
      const to = join(stage.root, target.startsWith('/') ? '' : stage.workdir, target);
      for (const source of sources)
        copy(join(from, source), target.endsWith('/') ? join(to, basename(source)) : to);
      if (option('chown') && process.getuid() === 0)
        chownSync(to, ...option('chown').split(':').map(Number));
    },
    async RUN(command) {
      if (command.startsWith('apt-get ')) return;
      await promisify(execFile)('sh', ['-c', command], {
        cwd: join(stage.root, stage.workdir),
        env: { ...process.env, npm_config_prefer_offline: 'true' },
      });
    },
    ENV: (text) => Object.assign(stage.env, Object.fromEntries([text.split('=')])),
    USER: (text) => ([stage.uid, stage.gid] = text.split(':').map(Number)),
    ENTRYPOINT: (text) => (stage.entrypoint = JSON.parse(text)),
    CMD: (text) => (stage.command = JSON.parse(text)),
  };
  for (const line of linesOf(file)) {
    const [, instruction, text] = /^(\w+) (.*)$/.exec(line);
    if (!(instruction in steps)) throw new Error(`${file}: ${instruction} is not followed here`);
    await steps[instruction](text);
  }
  return stage;
}
