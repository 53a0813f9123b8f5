// Every field that Pillion accepts is compared with Envoy, or is listed with a reason.
import test from 'ava';
import { uncovered } from './coverage.js';
import { familyNames, loadFamily } from './harness.js';
import { isListed } from './not-compared.js';

// Thousands of refusals are made, and nothing reads where they were thrown.
Error.stackTraceLimit = 0;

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

test.serial('every accepted field is set by a generated case, or is listed', async (t) => {
  t.is(listing(await uncovered(t, families, isListed)), '');
});

test.serial('a field and a type are missed once the families that set them are gone', async (t) => {
  const names = await uncovered(t, [await loadFamily('example')], isListed);
  t.true(names.includes('config.route.RouteAction.prefix_rewrite'));
  t.true(names.includes('filters.http.cors.Cors'));
  t.false(names.includes('config.route.VirtualHost.domains'), 'it is set');
  t.false(names.includes('config.route.RouteConfiguration.vhds'), 'it is refused');
});
