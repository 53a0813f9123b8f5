// `npm run fuzz`: runs the targets for a longer time, under ava as in `npm test`.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { InvalidArgumentError, program } from 'commander';
import { printCoverage } from './coverage.js';

function wholeNumber(text) {
  if (!/^[1-9]\d{0,5}$/.test(text)) throw new InvalidArgumentError('It must be from 1 to 999999.');
  return Number(text);
}

program
  .name('npm run fuzz --')
  .argument('[targets...]', 'names from docs/reliability.md, or patterns such as "h2*"; else all')
  .option('--seconds <n>', 'the time for each target', wholeNumber, 20)
  .option('--seed <n>', 'repeats an earlier run', wholeNumber, randomInt(1, 1e6))
  .option('--coverage', 'says how many lines of each parser were run')
  .parse();

const { seconds, seed, coverage } = program.opts();
const env = { ...process.env, FUZZ: JSON.stringify({ seconds, seed }) };
if (coverage) env.NODE_V8_COVERAGE = mkdtempSync(join(tmpdir(), 'pillion-fuzz-'));
console.log(`Seed ${seed}, ${seconds} s for each target`);
const matches = program.args.map((name) => `--match=fuzz ${name}`);
const { status } = spawnSync(
  'npx',
  ['ava', `--timeout=${seconds + 90}s`, ...matches, 'test/fuzz/fuzz.test.js'],
  { stdio: 'inherit', env },
);
if (coverage) {
  printCoverage(env.NODE_V8_COVERAGE);
  rmSync(env.NODE_V8_COVERAGE, { recursive: true });
}
process.exitCode = status ?? 1;
