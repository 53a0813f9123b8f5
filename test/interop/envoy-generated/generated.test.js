// A few generated cases of every family, or as many as `npm run differential` asks for.
import test from 'ava';
import { familyNames, isMostlyRefused, loadFamily, runJobs } from './harness.js';
import { describe, summarize, tally } from './report.js';
import { SLOTS } from './world.js';

const options = JSON.parse(process.env.DIFFERENTIAL ?? '{ "seed": 1, "reports": 3 }');
const families = await Promise.all((options.family ?? familyNames()).map(loadFamily));
const totalWeight = families.reduce((sum, { weight }) => sum + weight, 0);

function jobsOf(family) {
  const { brief, weight } = family;
  const { seed } = options;
  if (options.case !== undefined) return [{ family, seed, index: options.case }];
  const count = options.cases ? Math.ceil((options.cases * weight) / totalWeight) : brief;
  return Array.from({ length: count }, (_, index) => ({ family, seed, index }));
}

let together;

/** In the short run, starting the proxies for each family would take most of the time. */
async function resultsOf(family) {
  if (options.cases) return runJobs(jobsOf(family));
  together ??= runJobs(families.flatMap(jobsOf).map((job, at) => ({ ...job, slot: at % SLOTS })));
  return (await together).filter(({ job }) => job.family === family);
}

for (const family of families)
  test.serial(`Pillion does as Envoy does with generated cases: ${family.name}`, async (t) => {
    const results = await resultsOf(family);
    const having = (verdict) => results.filter((result) => result.verdict === verdict);
    if (options.show)
      for (const result of results)
        console.log(`${describe(family, result)}\n  Envoy: ${JSON.stringify(result.envoy)}`);
    for (const result of [...having('different'), ...having('unsteady')].slice(0, options.reports))
      console.log(`${result.verdict}: ${describe(family, result)}\n`);
    if (options.tally) console.log(tally(having('different')));
    console.log(`Seed ${options.seed}, ${summarize(family, results)}`);
    if (having('different').length > 0) t.fail('The proxies differ, as is printed above.');
    t.false(isMostlyRefused(family, results));
  });
