// The page at /config_dump.
import { HttpError, jsonPage, type Page } from '../../../admin/port/page.js';
import type { Call } from '../../../admin/port/routes.js';
import { Slices, type Steps } from '../../../base/slices.js';
import type { Message } from '../../config/schema.js';
import { filterOf } from '../query.js';
import type { StandIn } from '../stand-in.js';
import { masked, parseMask, type Paths } from './mask.js';
import { sectionsOf, type List, type Section } from './sections.js';

const TYPE_PREFIX = 'type.googleapis.com/envoy.admin.v3.';

interface Selection {
  /** Null keeps every field. */
  readonly mask: Paths | null;
  matches(name: string): boolean;
}

function* writeList({ entries }: List, { matches }: Selection): Steps<Message[]> {
  const written: Message[] = [];
  for (const entry of entries) {
    if (matches(entry.name)) written.push(entry.write());
    yield;
  }
  return written;
}

/** Null if the mask names none of its fields. */
function* writeSection(section: Section, selection: Selection): Steps<Message | null> {
  const { type, fields, lists } = section;
  const { mask } = selection;
  const wanted = (key: string): boolean => mask?.some(([first]) => first === key) ?? true;
  if (mask !== null && !Object.keys({ ...fields, ...lists }).some(wanted)) return null;
  const json: Message = { '@type': TYPE_PREFIX + type };
  for (const [key, read] of Object.entries(fields)) if (wanted(key)) json[key] = read();
  for (const [key, list] of Object.entries(lists)) {
    const entries = wanted(key) ? yield* writeList(list, selection) : [];
    if (entries.length > 0) json[key] = entries;
  }
  return mask === null ? json : masked(json, mask);
}

function* writeSections(sections: readonly Section[], selection: Selection): Steps<Message[]> {
  const written: Message[] = [];
  for (const section of sections) {
    const json = yield* writeSection(section, selection);
    if (json !== null) written.push(json);
  }
  if (written.length === 0) throw new HttpError(400, 'mask: it names no field of the dump');
  return written;
}

/** The entries of one list, to each of which the mask applies. */
function* writeResource(
  sections: readonly Section[],
  key: string,
  selection: Selection,
): Steps<Message[]> {
  if (sections.some(({ fields }) => Object.hasOwn(fields, key)))
    throw new HttpError(400, `resource: ${key} is not a list; ask for mask=${key}`);
  const section = sections.find(({ lists }) => Object.hasOwn(lists, key));
  if (section === undefined) throw new HttpError(404, `resource: the dump has no ${key}`);
  const list = section.lists[key];
  const { mask } = selection;
  const entries = yield* writeList(list, selection);
  return entries.map((entry) => ({
    '@type': `${TYPE_PREFIX}${section.type}.${list.type}`,
    ...(mask === null ? entry : masked(entry, mask)),
  }));
}

export async function configDumpPage(standIn: StandIn, { sidecar, query }: Call): Promise<Page> {
  const mask = query.get('mask');
  const resource = query.get('resource');
  const selection = { mask: mask ? parseMask(mask) : null, matches: filterOf(query, 'name_regex') };
  const sections = sectionsOf(standIn, sidecar, query.has('include_eds'));
  const steps = resource
    ? writeResource(sections, resource, selection)
    : writeSections(sections, selection);
  return jsonPage({ configs: await new Slices(sidecar.engine.clock).run(steps) }, 1);
}
