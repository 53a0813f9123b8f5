// Every field that Pillion accepts is compared with Envoy, or is listed with the reason why it is not.
import test from 'ava';
import { uncovered } from './coverage.js';
import { familyNames, loadFamily } from './harness.js';
import { isListed } from './not-compared.js';

const families = await Promise.all(familyNames().map(loadFamily));

/** One line for each type. */
function listing(names) {
  const lines = new Map();
  for (const name of names) {
    const [, type, field = '(the type itself)'] = /^(.*?)(?:\.([a-z]\w*))?$/.exec(name);
    lines.set(type, `${lines.get(type) ?? `${type}:`} ${field}`);
  }
  return [...lines.values()].join('\n');
}

if (process.env.DIFFERENTIAL)
  test.serial(
    'every accepted field is set by a generated case, or is listed with a reason',
    async (t) => {
      const names = await uncovered(t, families, isListed);
      if (names.length > 0) console.log(listing(names));
      t.is(names.length, 0);
    },
  );

test.serial('a field and a type are missed once the families that set them are gone', async (t) => {
  const names = await uncovered(t, [await loadFamily('example')], isListed);
  t.true(names.includes('config.route.RouteAction.prefix_rewrite'));
  t.true(names.includes('filters.http.cors.Cors'));
  t.false(names.includes('config.route.VirtualHost.domains'), 'it is set');
  t.false(names.includes('config.route.RouteConfiguration.vhds'), 'it is refused');
});
