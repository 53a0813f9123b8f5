// Installing from a git URL, where npm builds the package on the user's machine.
import { cpSync, existsSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { doMainJob, install, publicFolder, run } from './installed.js';

// A repository of the working tree, so that uncommitted changes are tried too.
const repository = publicFolder();
const listed = await run('.', ['git', 'ls-files', '-z', '-co', '--exclude-standard']);
for (const file of listed.split('\0').filter(existsSync)) cpSync(file, join(repository, file));
const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.test'];
for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'test']])
  await run(repository, ['git', ...args, ...(args[0] === 'add' ? [] : ['--quiet'])]);
const url = `git+file://${repository}`;

test.serial('a global install builds the addon, does its job, and runs the demo', async (t) => {
  const pillion = join(await install(['--global', '--install-links', url]), 'pillion');
  await doMainJob(t, [pillion]);
  t.regex(await run(publicFolder(), [pillion, 'demo', '--once']), /\b0 failed/);
});

test.serial('a global install that npm would leave broken says which flag it needs', async (t) => {
  const { stderr } = await t.throwsAsync(install(['--global', url]));
  t.regex(stderr, /add --install-links/);
});

test.serial('with no C compiler, it does its job on the portable driver', async (t) => {
  const tools = publicFolder();
  for (const name of ['node', 'npm', 'git', 'sh', 'sed', 'basename', 'uname']) {
    const path = await run('.', ['sh', '-c', `command -v ${name}`]);
    symlinkSync(path.trim(), join(tools, name));
  }
  const commands = await install([url], { PATH: tools, CC: undefined });
  await doMainJob(t, [join(commands, 'pillion')], 'node');
});
