// Envoy's changes to header fields.
import { loadPart } from '../../base/load.js';
import type { HeaderAction, HeaderEdit, HeaderEdits } from '../../model/generated/types.js';
import type { Part } from './part.js';
import { optional } from './site.js';

const ACTIONS: Record<string, HeaderAction> = {
  APPEND_IF_EXISTS_OR_ADD: 'add',
  ADD_IF_ABSENT: 'add_if_absent',
  OVERWRITE_IF_EXISTS_OR_ADD: 'set',
  OVERWRITE_IF_EXISTS: 'set_if_present',
};

const KEYS = {
  request: ['request_headers_to_remove', 'request_headers_to_add'],
  response: ['response_headers_to_remove', 'response_headers_to_add'],
};

/** Envoy keeps each of these on one line. */
const ONE_LINE = new Set(
  `accept accept-encoding access-control-allow-credentials access-control-allow-headers access-control-allow-methods
  access-control-allow-origin access-control-expose-headers access-control-max-age authorization cache-control
  content-encoding content-type date etag location origin referer server user-agent vary via x-forwarded-client-cert
  x-forwarded-for x-forwarded-host x-forwarded-port x-forwarded-proto x-request-id`.split(/\s+/),
);

/** Of a HeaderValue. */
export function valueOf(header: Part): HeaderEdit {
  // Envoy reads it only in messages to and from services.
  header.ignore('raw_value');
  const text = header.text('value') ?? '';
  if (!text.includes('%')) return { value: text };
  const { replaceUnsupported } = loadPart(() => import('../telemetry/format.js'));
  return { envoyFormat: replaceUnsupported(text, (problem) => header.refuse('value', problem)) };
}

function editOf(option: Part): HeaderEdit {
  const header = option.need('header');
  const name = header.text('key')?.toLowerCase() ?? '';
  const replaces = option.flag('append') === false;
  const usual = replaces ? 'OVERWRITE_IF_EXISTS_OR_ADD' : 'APPEND_IF_EXISTS_OR_ADD';
  const action = option.choose('append_action', ACTIONS, usual);
  return {
    name,
    action: action === 'add' && ONE_LINE.has(name) ? 'append' : action,
    ...valueOf(header),
    keepEmpty: option.flag('keep_empty_value'),
  };
}

/** Of a list of HeaderValueOption. As in Envoy, those that replace come before those that add. */
export function additionsOf(owner: Part, key: string): HeaderEdit[] {
  const edits = owner.parts(key).map(editOf);
  const replaces = ({ action }: HeaderEdit): boolean => action?.startsWith('set') === true;
  return [...edits.filter(replaces), ...edits.filter((edit) => !replaces(edit))];
}

export function headerEditsOf(owner: Part, side: 'request' | 'response'): HeaderEdit[] {
  const [toRemove, toAdd] = KEYS[side];
  if (!owner.has(toRemove) && !owner.has(toAdd)) return [];
  const removals = owner
    .texts(toRemove)
    .map((name): HeaderEdit => ({ name: name.toLowerCase(), action: 'remove' }));
  return [...removals, ...additionsOf(owner, toAdd)];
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
