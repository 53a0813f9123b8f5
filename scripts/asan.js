// Runs the addon's tests under AddressSanitizer and UBSan, in a copy of the build. Arguments replace the list of tests.
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import headers from 'node-api-headers';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const TESTS = [
  'test/net/sockets.test.js',
  'test/net/splice.test.js',
  'test/http/framing.test.js',
  'test/http/connections.test.js',
  'test/filters/log-transport.test.js',
];
const COPIED = ['api', 'bin', 'dist', 'proto', 'test', 'ava.config.js', 'package.json'];
const FLAGS = '-O1 -g -shared -fPIC -fsanitize=address,undefined -fno-sanitize-recover=all';
const compiler = process.env.CC ?? 'gcc';

function buildInto(copy) {
  for (const name of COPIED) cpSync(name, join(copy, name), { recursive: true });
  symlinkSync(resolve('node_modules'), join(copy, 'node_modules'));
  const addon = join(copy, `dist/sidecar/net/native/linux-${process.arch}.node`);
  const files = [`-I${headers.include_dir}`, 'sidecar/net/native/addon.c', '-o', addon];
  execFileSync(compiler, [...FLAGS.split(' '), ...files], { stdio: 'inherit' });
}

/** Whether all passed. Reports go to files, since a test may not show what its child process prints. */
function testIn(copy, tests) {
  const reportTo = `log_path=${join(copy, 'report')}`;
  const { status } = spawnSync(resolve('node_modules/.bin/ava'), tests, {
    cwd: copy,
    stdio: 'inherit',
    env: {
      ...process.env,
      // With this, an addon that does not load fails the tests.
      CI: 'true',
      // Node is not built with the sanitizer, whose allocator must be there before all else.
      LD_PRELOAD: String(execFileSync(compiler, ['-print-file-name=libasan.so'])).trim(),
      // Node itself leaves memory unfreed as it exits.
      ASAN_OPTIONS: `detect_leaks=0:detect_stack_use_after_return=1:${reportTo}`,
      UBSAN_OPTIONS: `print_stacktrace=1:${reportTo}`,
    },
  });
  const reports = readdirSync(copy).filter((name) => name.startsWith('report.'));
  for (const name of reports) console.error(readFileSync(join(copy, name), 'utf8'));
  return status === 0 && reports.length === 0;
}

const copy = mkdtempSync(join(tmpdir(), 'pillion-asan-'));
try {
  buildInto(copy);
  const given = process.argv.slice(2);
  process.exitCode = testIn(copy, given.length > 0 ? given : TESTS) ? 0 : 1;
} finally {
  rmSync(copy, { recursive: true });
}
