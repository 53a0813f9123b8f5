// Words for a case in which the proxies differ.
import { isDeepStrictEqual } from 'node:util';

const MAX_LINES = 12;
const MAX_VALUE = 400;

const isNested = (value) => typeof value === 'object' && value !== null;
const show = (value) => JSON.stringify(value)?.slice(0, MAX_VALUE) ?? 'nothing';

/** Each place where the two differ, with both values. */
export function differencesOf(envoy, pillion, path = []) {
  if (isDeepStrictEqual(envoy, pillion)) return [];
  if (!isNested(envoy) || !isNested(pillion)) return [{ path, envoy, pillion }];
  const keys = new Set([...Object.keys(envoy), ...Object.keys(pillion)]);
  return [...keys].flatMap((key) => differencesOf(envoy[key], pillion[key], [...path, key]));
}

/** Only the first request that differs is given. */
export function describe(family, { job, made, envoy, pillion, refusals }) {
  const lines = [`--family ${family.name} --seed ${job.seed} --case ${job.index}`];
  for (const [name, refusal] of Object.entries(refusals))
    if (refusal) lines.push(`  ${name} refuses it: ${refusal}`);
  let differences = envoy.refused || pillion.refused ? [] : differencesOf(envoy, pillion);
  const [part, at] = differences[0]?.path ?? [];
  if (part === 'responses' && at !== undefined) {
    lines.push(`  request ${at}: ${JSON.stringify(made.requests[at]).slice(0, 2 * MAX_VALUE)}`);
    differences = differencesOf(envoy.responses[at], pillion.responses[at]);
  }
  for (const one of differences.slice(0, MAX_LINES))
    lines.push(`  ${one.path.join('.')}: Envoy ${show(one.envoy)}, Pillion ${show(one.pillion)}`);
  for (const key of ['listener', 'listeners', 'clusters', 'bootstrap', 'pushed'])
    if (made[key] !== undefined) lines.push(`  ${key}: ${JSON.stringify(made[key])}`);
  return lines.join('\n');
}

export function summarize(family, results) {
  const count = (verdict) => results.filter((result) => result.verdict === verdict).length;
  const counts = ['same', 'stated', 'unsteady', 'different'].map((one) => `${count(one)} ${one}`);
  const refused = results.filter(({ envoy }) => envoy.refused).length;
  return `${family.name}: ${counts.join(', ')}; Envoy refused ${refused}`;
}

/** Of one case: the differences of each response, or only that of its status, since the others follow from it. */
function symptomsOf({ job, made, envoy, pillion, refusals }) {
  if (envoy.refused || pillion.refused) {
    const [name, refusal] = Object.entries(refusals).find(([, text]) => text);
    return [{ kind: `only ${name} refuses`, example: `case ${job.index}: ${refusal}` }];
  }
  const all = differencesOf(envoy, pillion);
  const isStatus = ({ path }) => path.length === 3 && path[2] === 'status';
  const hasOtherStatus = (one) =>
    all.some((other) => isStatus(other) && other.path[1] === one.path[1]);
  return all
    .filter((one) => isStatus(one) || !hasOtherStatus(one))
    .map((one) => {
      const values = `Envoy ${show(one.envoy)}, Pillion ${show(one.pillion)}`;
      const place = one.path.filter((step) => !/^\d+$/.test(step)).join('.');
      const request = one.path[0] === 'responses' ? ` for ${show(made.requests[one.path[1]])}` : '';
      const sides = `${typeof one.envoy}/${typeof one.pillion}`;
      return {
        kind: `${place} ${isStatus(one) ? values : sides}`,
        example: `case ${job.index}: ${values}${request}`,
      };
    });
}

/** The differences by their place, each with its count and two examples. */
export function tally(results) {
  const kinds = new Map();
  for (const { kind, example } of results.flatMap(symptomsOf))
    kinds.set(kind, [...(kinds.get(kind) ?? []), example]);
  const lines = [...kinds].map(([kind, examples]) => {
    const shown = new Set([examples[0], examples.at(-1)]);
    return [`${examples.length} × ${kind}`, ...shown].join('\n    ');
  });
  return lines.join('\n');
}
