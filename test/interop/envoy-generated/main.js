// `npm run differential`: runs the families at length, under ava as in the interop tests.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { InvalidArgumentError, program } from 'commander';

function wholeNumber(text) {
  if (!/^\d{1,7}$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

program
  .name('npm run differential --')
  .option('--family <names...>', 'names of files in families/; else all')
  .option('--cases <n>', 'how many, over all the families', wholeNumber, 5000)
  .option('--seed <n>', 'repeats an earlier run', wholeNumber, randomInt(1, 1e6))
  .option('--case <n>', 'runs only the case of this number', wholeNumber)
  .option('--reports <n>', 'how many differences of a family are printed', wholeNumber, 5)
  .option('--tally', 'sorts all differences by their place, and counts them')
  .option('--show', 'prints every case, and what Envoy has done with it')
  .option('--uncovered', 'lists the accepted fields that no family sets, and runs no proxy')
  .parse();

const options = program.opts();
const file = options.uncovered ? 'coverage.test.js' : 'generated.test.js';
const { status } = spawnSync(
  'npx',
  [
    'ava',
    '--config=test/interop/ava.config.js',
    '--timeout=3h',
    `test/interop/envoy-generated/${file}`,
  ],
  { stdio: 'inherit', env: { ...process.env, DIFFERENTIAL: JSON.stringify(options) } },
);
process.exitCode = status ?? 1;
