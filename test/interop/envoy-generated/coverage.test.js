// Every field that Pillion accepts is compared with Envoy, or is listed: with a reason, or in gaps.txt for lack of a family.
import { readFileSync } from 'node:fs';
import test from 'ava';
import { uncovered } from './coverage.js';
import { familyNames, loadFamily } from './harness.js';
import { isListed } from './not-compared.js';

const ITSELF = '(the type itself)';

const families = await Promise.all(familyNames().map(loadFamily));

/** One line for each type. */
function listing(names) {
  const lines = new Map();
  for (const name of names) {
    const [, type, field = ITSELF] = /^(.*?)(?:\.([a-z]\w*))?$/.exec(name);
    lines.set(type, `${lines.get(type) ?? `${type}:`} ${field}`);
  }
  return [...lines.values()].join('\n');
}

/** The names in such lines. */
function namesIn(text) {
  return text.split('\n').flatMap((line) => {
    const [type, fields = ''] = line.split(': ');
    return fields === ITSELF ? [type] : fields.split(' ').map((field) => `${type}.${field}`);
  });
}

test.serial('every accepted field is set by a generated case, or is listed', async (t) => {
  const names = await uncovered(t, families, isListed);
  if (process.env.DIFFERENTIAL) console.log(listing(names));
  const known = namesIn(readFileSync(new URL('gaps.txt', import.meta.url), 'utf8'));
  t.is(listing(names.filter((name) => !known.includes(name))), '');
});

test.serial('a field and a type are missed once the families that set them are gone', async (t) => {
  const names = await uncovered(t, [await loadFamily('example')], isListed);
  t.true(names.includes('config.route.RouteAction.prefix_rewrite'));
  t.true(names.includes('filters.http.cors.Cors'));
  t.false(names.includes('config.route.VirtualHost.domains'), 'it is set');
  t.false(names.includes('config.route.RouteConfiguration.vhds'), 'it is refused');
});
