// Runs tests on another major version of Node, from npm's package of it: other-node.js [VERSION [AVA'S ARGUMENTS]].
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const NEWEST = '26';
/** They run real processes, or rest on what Node may change: TLS, gRPC, sockets, workers and its insides. */
const END_TO_END = [
  'test/e2e',
  'test/net',
  'test/cli/lifecycle.test.js',
  'test/http/grpc.test.js',
  'test/runtime/node-insides.test.js',
  'test/workers/processes.test.js',
];

function install(version) {
  const folder = resolve(`.cache/node-${version}`);
  const node = resolve(folder, 'node_modules/node/bin/node');
  if (!existsSync(node)) {
    const quiet = ['--no-audit', '--no-fund', '--loglevel=error'];
    execFileSync('npm', ['install', '--prefix', folder, ...quiet, `node@${version}`], {
      stdio: 'inherit',
    });
  }
  return node;
}

const [version = NEWEST, ...given] = process.argv.slice(2);
const node = install(version);
console.log(`Node ${execFileSync(node, ['--version'], { encoding: 'utf8' }).trim()}`);
const { status } = spawnSync(
  node,
  ['node_modules/.bin/ava', ...(given.length ? given : END_TO_END)],
  {
    stdio: 'inherit',
    env: { ...process.env, PATH: `${dirname(node)}${delimiter}${process.env.PATH}` },
  },
);
process.exitCode = status ?? 1;
