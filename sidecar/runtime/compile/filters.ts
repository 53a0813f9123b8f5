// Turns a list of Filter messages into filters, loading only the kinds that it has.
import { conditional } from '../../filters/conditional.js';
import type { FilterSite } from '../../filters/kind.js';
import { FILTER_KINDS, type FilterKey, type FilterModule } from '../../filters/kinds.js';
import type * as spec from '../../model/generated/types.js';
import { FieldError, snakeCase, within, type FieldPath } from '../../model/resource.js';
import type { Filter } from '../../stream/filter.js';
import { compileRetry } from './retry.js';
import { routeId } from './route-ids.js';
import type { Language } from './rules.js';

function kindOf(filter: spec.Filter): FilterKey {
  const keys = Object.keys(FILTER_KINDS) as FilterKey[];
  const key = keys.find((one) => filter[one] !== undefined);
  if (key !== undefined) return key;
  for (const [field, value] of Object.entries(filter)) {
    if (field === 'name' || field === 'condition' || value === undefined) continue;
    throw new Error(`this build has no extension that runs ${snakeCase(field)} filters`);
  }
  throw new Error(`needs a kind: ${keys.map(snakeCase).join(', ')}`);
}

/** `field` is where the filter's list has its owner, and `own` where its message is. */
export function siteOf(
  language: Language,
  name: string,
  field: FieldPath,
  own: FieldPath,
): FilterSite {
  const { name: owner, routes = [] } = language.source.spec as spec.Listener;
  return {
    name,
    // Few kinds keep state, and the others should not pay for telling routes apart.
    get id() {
      const route = field.length > 0 ? ['routes', routeId(routes, field[1] as number)] : [];
      return [owner, ...route, name].join('.');
    },
    formerId: field.length > 0 ? [owner, ...field, name].join('.') : undefined,
    routeId: (index) => routeId(routes, index),
    local: language.source.locate !== undefined,
    holder: field.length > 0 ? 'route' : (language.source.kind as 'listener' | 'cluster'),
    ruleSite: (at, phase) => language.compiler.site([...own, ...at], phase),
    need: (at, need) => void language.needs.push({ ...need, field: [...own, ...at] }),
    expression: (at, text, phase) => language.compiler.expression([...own, ...at], text, phase),
    rules: (key, lines, phase) => language.compiler.ruleList(own, key, lines, phase),
    format: (at, text, phase) => language.compiler.format([...own, ...at], text, phase),
    compileRetry,
  };
}

/** It has a name, and no kind. */
export function isVacant(filter: spec.Filter): boolean {
  return filter.name !== undefined && Object.keys(filter).length === 1;
}

interface ListOptions {
  /** The list's own field. */
  readonly list?: 'filters' | 'routeFilters';
  /** Vacant filters are allowed, and left out. */
  readonly vacancies?: boolean;
}

/** `field` is where the list's owner stands in its resource. */
export function compileFilters(
  filters: readonly spec.Filter[] = [],
  language: Language,
  field: FieldPath = [],
  { list = 'filters', vacancies = false }: ListOptions = {},
): Filter[] {
  const names = new Set<string>();
  return filters.flatMap((filter, index) => {
    if (vacancies && isVacant(filter)) return [];
    const here = [list, index];
    const key = within(here, () => kindOf(filter));
    const { create, defaultName, conditionRefusal } = FILTER_KINDS[
      key
    ]?.() as FilterModule<unknown>;
    const { condition } = filter;
    const name = filter.name ?? defaultName?.(filter[key]) ?? snakeCase(key);
    if (!/^[\w.-]{1,64}$/.test(name))
      throw new FieldError([...here, 'name'], 'can have only letters, digits, "_", "." and "-"');
    if (names.has(name))
      throw new FieldError(here, `another filter here is called "${name}"; give it a name`);
    names.add(name);
    if (condition !== undefined && conditionRefusal !== undefined)
      throw new FieldError([...here, 'condition'], conditionRefusal);
    const own = [...field, ...here, key];
    const site = siteOf(language, name, field, own);
    const made = within([...here, key], () => create(filter[key], site));
    return condition === undefined
      ? made
      : conditional(made, language.compiler.condition([...field, ...here, 'condition'], condition));
  });
}
