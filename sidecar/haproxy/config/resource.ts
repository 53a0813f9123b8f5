// Makes one resource of what some lines of a haproxy.cfg have gathered.
import { specFromJson, specToJson } from '../../model/json.js';
import {
  KINDS,
  type FieldPath,
  type Kind,
  type Resource,
  type Specs,
} from '../../model/resource.js';
import type { Placed } from './gathered/placed.js';

export type Lists = Record<string, Placed<unknown>[] | undefined>;

/**
 * `lists` are fields whose items each have a line of their own. The spec goes through the JSON
 * mapping, so that it is just what `pillion convert` and a push would make of it.
 */
export function resourceOf<K extends Kind>(
  kind: K,
  place: string,
  fields: Specs[K],
  lists: Lists = {},
): Resource {
  const values = Object.entries(lists).map(([key, list]) => [key, list?.map(({ value }) => value)]);
  const { message } = KINDS[kind];
  const spec = specFromJson(
    message,
    specToJson(message, { ...fields, ...Object.fromEntries(values) }),
    (error) => {
      throw new Error(`${place}  ${error.field.join('.')}: ${error.message}`);
    },
  );
  const locate = ([key, index]: FieldPath): string => lists[key]?.[Number(index)]?.place ?? place;
  return { kind, name: fields.name, spec, locate } as Resource;
}
