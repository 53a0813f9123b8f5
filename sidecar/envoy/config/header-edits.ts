// Envoy's changes to header fields.
import { loadPart } from '../../base/load.js';
import { ONE_LINE } from '../../filters/emulation/one-line.js';
import type { HeaderAction, HeaderEdit, HeaderEdits } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const ACTIONS: Record<string, HeaderAction> = {
  APPEND_IF_EXISTS_OR_ADD: 'add',
  ADD_IF_ABSENT: 'add_if_absent',
  OVERWRITE_IF_EXISTS_OR_ADD: 'set',
  OVERWRITE_IF_EXISTS: 'set_if_present',
};

type Side = 'request' | 'response';

const KEYS = {
  request: ['request_headers_to_remove', 'request_headers_to_add'],
  response: ['response_headers_to_remove', 'response_headers_to_add'],
};

/** Of a HeaderValue. */
export function valueOf(header: Part): HeaderEdit {
  // Envoy reads it only in messages to and from services.
  header.ignore('raw_value');
  const text = header.text('value') ?? '';
  if (!text.includes('%')) return { value: text };
  const { replaceUnsupported } = loadPart(() => import('../telemetry/format.js'));
  return { envoyFormat: replaceUnsupported(text, (problem) => header.refuse('value', problem)) };
}

function editOf(option: Part, side?: Side): HeaderEdit {
  const header = option.need('header');
  const name = header.text('key')?.toLowerCase() ?? '';
  const replaces = option.flag('append') === false;
  const usual = replaces ? 'OVERWRITE_IF_EXISTS_OR_ADD' : 'APPEND_IF_EXISTS_OR_ADD';
  const action = option.choose('append_action', ACTIONS, usual);
  const staysOnOneLine = side
    ? ONE_LINE[side].has(name)
    : Object.values(ONE_LINE).some((names) => names.has(name));
  return {
    name,
    action: action === 'add' && staysOnOneLine ? 'append' : action,
    ...valueOf(header),
    keepEmpty: option.flag('keep_empty_value'),
  };
}

function readsFields({ action, envoyFormat }: HeaderEdit): boolean {
  return envoyFormat !== undefined || action === 'add_if_absent' || action === 'set_if_present';
}

/** Of a list of HeaderValueOption. As in Envoy, all go by the fields as they were, and those that replace come first. */
export function additionsOf(owner: Part, key: string, side?: Side): HeaderEdit[] {
  const edits = owner.parts(key).map((option) => editOf(option, side));
  const replaces = ({ action }: HeaderEdit): boolean => action?.startsWith('set') === true;
  const ordered = [...edits.filter(replaces), ...edits.filter((edit) => !replaces(edit))];
  if (!edits.some(readsFields)) return ordered;
  return ordered.map((edit, index) => ({ ...edit, withPrevious: index > 0 || undefined }));
}

export function headerEditsOf(owner: Part, side: Side): HeaderEdit[] {
  const [toRemove, toAdd] = KEYS[side];
  if (!owner.has(toRemove) && !owner.has(toAdd)) return [];
  const removals = owner
    .texts(toRemove)
    .map((name): HeaderEdit => ({ name: name.toLowerCase(), action: 'remove' }));
  return [...removals, ...additionsOf(owner, toAdd, side)];
}

function mutationOf(mutation: Part): HeaderEdit {
  const name = mutation.text('remove');
  if (name !== undefined) return { name: name.toLowerCase(), action: 'remove' };
  return editOf(mutation.part('append') ?? mutation.unsupported());
}

/** Of the header_mutation filter. `layers` are the settings of routes and hosts, the nearest first. */
export function mutationsOf(filter: Part, layers: readonly Part[]): HeaderEdits | undefined {
  const scopes = filter.flag('most_specific_header_mutations_wins') ? layers.toReversed() : layers;
  const lists = [filter, ...scopes].flatMap((owner) => owner.part('mutations') ?? []);
  const [request, response] = ['request_mutations', 'response_mutations'].map((key) =>
    optional(lists.flatMap((list) => list.parts(key)).map(mutationOf)),
  );
  return (request ?? response) && { request, response };
}
