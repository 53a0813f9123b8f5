// Gives generated cases to Envoy and to Pillion, and compares what each does with them.
//
//   npm run differential -- --family NAME --cases 500 --seed 7     (--case 12 repeats one, --show prints it)
//   npm run differential -- --uncovered                            (accepted fields that no family sets)
//
// A family is a file in families/ (example.js is a short one). It exports:
//
//   make(random, world)  Gives one case, and may be async. It is called once for each proxy, with the same draws
//                        (random.js) and the same addresses (world.js), so its closures may keep state.
//   brief                How many cases the interop tests run (3). There, cases of several families share a process.
//   weight               Its share of a long run (1). Make it small if its cases wait, or each need a process.
//   concurrency          How many of its cases are driven at once (16).
//   polls                True if the proxy keeps checking or asking. That is costly, so such cases share a process of their own.
//   mostlyInvalid        True if it tests refusals. Otherwise it fails if Envoy refuses over a quarter of its cases.
//
// A case has any of these:
//
//   listener             A listener's fields. It gets a name and `world.address('in')`.
//   listeners, clusters, secrets
//                        Whole static resources. Cases share a process, so every name comes from `world.name`.
//   bootstrap            More of the bootstrap. Only cases that have the same here share a process.
//   ready                False if the proxy is driven as soon as its admin port answers, as with a control plane.
//   pushed               Resources that `drive` will push, each with its "@type". They count as exercised.
//   requests             Sent in turn (client.js). Status, headers, body, and every attempt that an origin has seen
//                        meanwhile (server, method, path, headers, body) are compared.
//   drive(proxy)         Runs after them, and gives any plain value to compare. `proxy` has `send(request)`, which
//                        gives what is compared above, `admin(path, method)`, `output()`, and `name`.
//   stated               [{ row, mask }]: `mask(observation)` deletes from `{ responses, driven }`, or from
//                        `{ refused }`, what that row of "Deliberate differences" in docs/envoy.md says may differ.
//
// A configuration that one proxy refuses and the other accepts is a difference. Cases that differ are run a second
// time, and those that then agree are only listed as unsteady.
import { readdirSync, readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { observe } from './batch.js';
import { ENVOY, PILLION } from './proxies.js';
import { SLOTS } from './world.js';

const FAMILIES = new URL('families/', import.meta.url);
const MANUAL = new URL('../../../docs/envoy.md', import.meta.url);

export function familyNames() {
  const files = readdirSync(FAMILIES).filter((file) => file.endsWith('.js'));
  return files.map((file) => file.slice(0, -'.js'.length));
}

export async function loadFamily(name) {
  const family = await import(new URL(`${name}.js`, FAMILIES));
  return { name, brief: 3, weight: 1, concurrency: 16, ...family };
}

function statedRows() {
  const [, table] = readFileSync(MANUAL, 'utf8').split('## Deliberate differences');
  return [...table.matchAll(/^\| (.*?) +\|/gm)].map(([, topic]) => topic);
}

const ROWS = statedRows();

function masked(observation, stated) {
  const copy = structuredClone(observation);
  for (const { mask } of stated) mask(copy);
  return copy;
}

/** Runs each job, `{ family, seed, index }`, on both proxies. The verdict is "same", "stated" or "different". */
async function compare(jobs) {
  const ofEnvoy = await observe(ENVOY, jobs);
  const ofPillion = await observe(PILLION, jobs);
  return jobs.map((job, at) => {
    const { made, observation, refusal } = ofEnvoy[at];
    const { stated = [] } = made;
    for (const { row } of stated)
      if (!ROWS.includes(row)) throw new Error(`docs/envoy.md states no difference "${row}"`);
    const envoy = masked(observation, stated);
    const pillion = masked(ofPillion[at].observation, stated);
    let verdict = 'different';
    if (isDeepStrictEqual(observation, ofPillion[at].observation)) verdict = 'same';
    else if (isDeepStrictEqual(envoy, pillion)) verdict = 'stated';
    const refusals = { envoy: refusal, pillion: ofPillion[at].refusal };
    return { job, made, verdict, envoy, pillion, refusals };
  });
}

const differs = ({ verdict }) => verdict === 'different';

/** Gives the result of every case. One that has differed only the first time has the verdict "unsteady". */
export async function runJobs(all) {
  const results = [];
  for (let from = 0; from < all.length; from += SLOTS) {
    const jobs = all.slice(from, from + SLOTS);
    const first = await compare(jobs);
    const doubtful = first.filter(differs);
    const again = doubtful.map(({ job }) => job);
    const second = await compare(again);
    for (const [at, result] of doubtful.entries())
      if (!differs(second[at])) result.verdict = 'unsteady';
    results.push(...first);
  }
  return results;
}

/** Such a family compares little but refusals. */
export function isMostlyRefused(family, results) {
  const refused = results.filter(({ envoy }) => envoy.refused);
  return !family.mostlyInvalid && refused.length > Math.max(1, results.length / 4);
}
