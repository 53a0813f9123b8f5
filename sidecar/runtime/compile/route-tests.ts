// The tests of a route that few have: fields as they were sent, claims and chance.
import { claimOf } from '../../filters/access/decisions.js';
import { compileField, compileFirstParameter, describeField } from '../../filters/field-match.js';
import type { ClaimMatch, RouteMatch } from '../../model/generated/types.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { compileMatch } from '../../net/text-match.js';
import type { RouteTest } from '../../stream/routing/router.js';
import { share } from './fields.js';

function compileClaim(field: FieldPath, match: ClaimMatch): RouteTest {
  const { token = '', path, text = {}, invert = false } = match;
  if (path === undefined) throw new FieldError([...field, 'path'], 'is required');
  const test = compileMatch([...field, 'text'], text);
  const fits = (value: unknown): boolean => typeof value === 'string' && test(toByteString(value));
  return {
    wants: `claim ${describeField({ name: path.join('.'), text, invert })}`,
    holds: (context) => [claimOf(context, token, path)].flat().some(fits) !== invert,
  };
}

function compileChance(percent: number): RouteTest {
  const chance = share(['percent'], percent);
  return { wants: `to be among ${percent}% by chance`, holds: () => Math.random() < chance };
}

export function compileTests(match: RouteMatch): RouteTest[] {
  const { fields = [], parameters = [], claims = [], percent } = match;
  const ofFields = fields.map((one, index): RouteTest => {
    const test = compileField(['fields', index], one);
    return {
      wants: `header ${describeField(one)}`,
      holds: ({ request }) => request !== null && test(request),
    };
  });
  const ofParameters = parameters.map((one, index): RouteTest => {
    const test = compileFirstParameter(['parameters', index], one);
    return {
      wants: `parameter ${describeField(one)}`,
      holds: ({ request }) => request !== null && test(request),
    };
  });
  return [
    ...ofFields,
    ...ofParameters,
    ...claims.map((claim, index) => compileClaim(['claims', index], claim)),
    ...(percent === undefined ? [] : [compileChance(percent)]),
  ];
}
