// Compiles lists of changes to header fields.
import { isFieldValue, isToken, toFieldValue, type Headers } from '../http/headers.js';
import type { HeaderAction, HeaderEdit } from '../model/generated/types.js';
import { FieldError, within, type FieldPath } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import type { Stream } from '../stream/stream.js';
import { compileDialectFormat } from './formats.js';
import type { FilterSite } from './kind.js';

export type Edits = (stream: Stream, headers: Headers) => void;
type Side = 'request' | 'response';

const ACTIONS: Record<HeaderAction, (headers: Headers, name: string, value: string) => void> = {
  set: (headers, name, value) => headers.set(name, value),
  add: (headers, name, value) => headers.add(name, value),
  remove: (headers, name) => headers.remove(name),
  add_if_absent(headers, name, value) {
    if (!headers.has(name)) headers.add(name, value);
  },
  set_if_present(headers, name, value) {
    if (headers.has(name)) headers.set(name, value);
  },
  append: (headers, name, value) => headers.set(name, [...headers.getAll(name), value].join(',')),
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

function compileEdit(field: FieldPath, edit: HeaderEdit, side: Side, site: FilterSite): Edits {
  const { action = 'set', keepEmpty = false } = edit;
  const name = editableName([...field, 'name'], edit.name);
  if (action === 'remove' && (edit.value ?? edit.format ?? edit.envoyFormat) !== undefined)
    throw new FieldError([...field, 'action'], 'remove takes no value');
  const valueOf = compileValue(field, edit, side, site);
  const act = ACTIONS[action];
  const replaces = side === 'request' && (action === 'set' || action === 'remove');
  return (stream, headers) => {
    const value = valueOf(stream);
    if (value === '' && !keepEmpty && action !== 'remove') return;
    if (replaces && !stream.settings.literalHeaderRules) stream.vouchFor(name);
    act(headers, name, value);
  };
}

/** Null if there are none. */
export function compileEdits(
  field: FieldPath,
  edits: readonly HeaderEdit[] | undefined,
  side: Side,
  site: FilterSite,
): Edits | null {
  if (edits === undefined) return null;
  const steps = edits.map((edit, index) => compileEdit([...field, index], edit, side, site));
  return (stream, headers) => {
    for (let i = 0; i < steps.length; i++) steps[i](stream, headers);
  };
}
