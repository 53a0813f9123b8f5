// Compiles lists of changes to header fields.
import { isFieldValue, isToken, toFieldValue, type Headers } from '../http/headers.js';
import { UNKNOWN_LENGTH } from '../http/message.js';
import type { HeaderAction, HeaderEdit } from '../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import type { Stream } from '../stream/stream.js';
import { joined, ONE_LINE } from './emulation/one-line.js';
import { compileDialectFormat } from './formats.js';
import type { FilterSite } from './kind.js';

export type Edits = (stream: Stream, headers: Headers) => void;
type Side = 'request' | 'response';

/** Gives the value to write, or undefined where the edit does nothing. */
type Prepare = (stream: Stream, headers: Headers) => string | undefined;

interface Step {
  readonly prepare: Prepare;
  act(stream: Stream, headers: Headers, value: string): void;
}

function append(headers: Headers, name: string, value: string): void {
  headers.set(name, [...headers.getAll(name), value].reduce(joined));
}

const ACTIONS: Record<HeaderAction, (headers: Headers, name: string, value: string) => void> = {
  set: (headers, name, value) => headers.set(name, value),
  add: (headers, name, value) => headers.add(name, value),
  remove: (headers, name) => headers.remove(name),
  add_if_absent: (headers, name, value) => headers.add(name, value),
  set_if_present: (headers, name, value) => headers.set(name, value),
  append,
};

/** For the actions that have a condition: whether the field must be there. */
const NEEDS_FIELD: Partial<Record<HeaderAction, boolean>> = {
  add_if_absent: false,
  set_if_present: true,
};

/** Returns it in lower case. */
export function editableName(field: FieldPath, given = ''): string {
  const name = given.toLowerCase();
  if (!isToken(name)) throw new FieldError(field, `"${name}" is not a header name`);
  if (name === 'content-length' || name === 'transfer-encoding')
    throw new FieldError(field, `"${name}" frames the message, so it cannot be edited`);
  return name;
}

export function fieldValue(field: FieldPath, text: string): string {
  const value = toByteString(text);
  if (!isFieldValue(value)) throw new FieldError(field, 'has a control character');
  return value;
}

function compileValue(
  field: FieldPath,
  { value = '', format, envoyFormat }: HeaderEdit,
  side: Side,
  site: FilterSite,
): (stream: Stream) => string {
  if (envoyFormat !== undefined) {
    const write = within([...field, 'envoyFormat'], () =>
      compileDialectFormat('envoy', envoyFormat),
    );
    return (stream) => toFieldValue(write(stream));
  }
  if (format === undefined) {
    const text = fieldValue([...field, 'value'], value);
    return () => text;
  }
  const phase = side === 'request' ? 'request' : 'after-response';
  const write = site.format([...field, 'format'], format, phase);
  return (stream) => toFieldValue(write(stream));
}

/** A server's body goes on in chunks. A response of the proxy's own keeps its length. */
const REMOVE_LENGTH: Step = {
  prepare: () => '',
  act(stream, headers) {
    const { response } = stream;
    if (stream.ownResponse || response?.headers !== headers) return;
    headers.remove('content-length');
    if (response.bodyLength <= 0) return;
    response.bodyLength = UNKNOWN_LENGTH;
    // A body that passes a transform is copied, as chunks need, and not spliced.
    stream.transformResponseBody((next) => next);
  },
};

function compileEdit(field: FieldPath, edit: HeaderEdit, side: Side, site: FilterSite): Step {
  const { action = 'set', keepEmpty = false } = edit;
  const isLength = edit.name?.toLowerCase() === 'content-length';
  if (isLength && action === 'remove' && side === 'response') return REMOVE_LENGTH;
  const name = editableName([...field, 'name'], edit.name);
  if (action === 'remove' && (edit.value ?? edit.format ?? edit.envoyFormat) !== undefined)
    throw new FieldError([...field, 'action'], 'remove takes no value');
  const valueOf = compileValue(field, edit, side, site);
  // A field that was absent may since have been set by another edit of the group.
  const joins = action === 'add_if_absent' && ONE_LINE[side].has(name);
  const act = joins ? append : ACTIONS[action];
  const needsField = NEEDS_FIELD[action];
  const replaces = side === 'request' && (action === 'set' || action === 'remove');
  return {
    prepare(stream, headers) {
      if (needsField !== undefined && headers.has(name) !== needsField) return undefined;
      const value = valueOf(stream);
      return value === '' && !keepEmpty && action !== 'remove' ? undefined : value;
    },
    act(stream, headers, value) {
      if (replaces && !stream.settings.literalHeaderRules) stream.vouchFor(name);
      act(headers, name, value);
    },
  };
}

function runAsOne(steps: readonly Step[]): Edits {
  const [only] = steps;
  if (steps.length === 1)
    return (stream, headers) => {
      const value = only.prepare(stream, headers);
      if (value !== undefined) only.act(stream, headers, value);
    };
  return (stream, headers) => {
    const values = steps.map(({ prepare }) => prepare(stream, headers));
    for (const [index, value] of values.entries())
      if (value !== undefined) steps[index].act(stream, headers, value);
  };
}

/** Of a response of the proxy's own, the edits see no content type, and one that they give replaces the usual one. */
export function editOwnResponse(stream: Stream, headers: Headers, edit: Edits): void {
  const usual = headers.get('content-type');
  headers.remove('content-type');
  edit(stream, headers);
  if (usual === undefined) headers.remove('content-type');
  else if (stream.grpc || !headers.has('content-type')) headers.set('content-type', usual);
}

/** Null if there are none. */
export function compileEdits(
  field: FieldPath,
  edits: readonly HeaderEdit[] | undefined,
  side: Side,
  site: FilterSite,
): Edits | null {
  if (edits === undefined) return null;
  const groups: Step[][] = [];
  for (const [index, edit] of edits.entries()) {
    if (!edit.withPrevious || index === 0) groups.push([]);
    groups[groups.length - 1].push(compileEdit([...field, index], edit, side, site));
  }
  const steps = groups.map(runAsOne);
  return (stream, headers) => {
    for (let i = 0; i < steps.length; i++) steps[i](stream, headers);
  };
}
