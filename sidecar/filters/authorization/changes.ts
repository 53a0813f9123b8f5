// Makes the changes that a verdict over gRPC asks for.
import { isFieldValue, isToken, trimBlanks, type Headers } from '../../http/headers.js';
import { isAuthority, type RequestHead } from '../../http/message.js';
import { inAnySpelling } from '../../http/spellings.js';
import { toByteString } from '../../net/latin1.js';
import type { Stream } from '../../stream/stream.js';
import { isOrdinary } from '../fields.js';
import { parametersOf, withParameters } from '../query.js';
import type { WireStruct } from '../struct.js';

/** What a target may have. */
const IN_TARGET = /^[!"$-~]*$/;

enum AppendAction {
  Unset,
  AddIfAbsent,
  Overwrite,
  OverwriteIfPresent,
}

export interface HeaderOption {
  header: { key: string; value: string; rawValue: Uint8Array } | null;
  append: { value: boolean } | null;
  appendAction: AppendAction;
}

export interface Approval {
  headers: HeaderOption[];
  headersToRemove: string[];
  responseHeadersToAdd: HeaderOption[];
  queryParametersToSet: { key: string; value: string }[];
  queryParametersToRemove: string[];
  dynamicMetadata: WireStruct | null;
}

function fieldOf({ header }: HeaderOption): [name: string, value: string] {
  const raw = Buffer.from(header?.rawValue ?? []).toString('latin1');
  return [header?.key.toLowerCase() ?? '', trimBlanks(raw || toByteString(header?.value ?? ''))];
}

export function isSound(option: HeaderOption): boolean {
  const [name, value] = fieldOf(option);
  return isToken(name.replace(/^:/, '')) && isFieldValue(value);
}

/** `adds` is what an option that says nothing does to a header that is there already. */
export function edit(headers: Headers, options: readonly HeaderOption[], adds: boolean): void {
  for (const option of options) {
    const { append, appendAction: action } = option;
    const [name, value] = fieldOf(option);
    if (!isToken(name) || !isOrdinary(name)) continue;
    if (action === (headers.has(name) ? AppendAction.AddIfAbsent : AppendAction.OverwriteIfPresent))
      continue;
    if (append?.value ?? (adds && action === AppendAction.Unset)) headers.add(name, value);
    else headers.set(name, value);
  }
}

/** The parts of a request's first line that Envoy lets a service set, and whether each value is fit for it. */
const ROUTING_FIELDS: Record<string, ((value: string) => boolean) | undefined> = {
  host: isAuthority,
  ':authority': isAuthority,
  ':path': (value) => value.startsWith('/') && IN_TARGET.test(value),
  // Either would change how the response is framed.
  ':method': (value) => isToken(value) && value !== 'CONNECT' && value !== 'HEAD',
};

/** Why its changes cannot be made, if they cannot. */
export function faultOf(approval: Approval, asEnvoy: boolean): string | undefined {
  const { headers, responseHeadersToAdd, queryParametersToSet } = approval;
  if (![...headers, ...responseHeadersToAdd].every(isSound)) return 'a header that is not valid';
  if (!asEnvoy) return undefined;
  for (const [name, value] of headers.map(fieldOf))
    if (Object.hasOwn(ROUTING_FIELDS, name) && !ROUTING_FIELDS[name]?.(value))
      return `a ${name} that is not valid`;
  const areEncoded = queryParametersToSet.every(({ key, value }) => IN_TARGET.test(key + value));
  return areEncoded ? undefined : 'a parameter that is not percent-encoded';
}

function setAsEnvoy(request: RequestHead, name: string, value: string): void {
  const hasPlainFraming = request.method !== 'HEAD' && request.method !== 'CONNECT';
  if (name === ':authority' || name === 'host') request.headers.set('host', value);
  else if (name === ':path' && request.path !== '') request.target = value;
  else if (name === ':method' && hasPlainFraming) request.method = value;
  else if (isToken(name) && isOrdinary(name)) request.headers.set(name, value);
}

/** Envoy reads no `append_action` here, and appends only to a header that is there, on its first line. */
function editAsEnvoy(request: RequestHead, options: readonly HeaderOption[]): void {
  const { fields } = request.headers;
  for (const option of options) if (!option.append?.value) setAsEnvoy(request, ...fieldOf(option));
  for (const [name, value] of options.filter(({ append }) => append?.value).map(fieldOf)) {
    const at = fields.findIndex((text, index) => index % 2 === 0 && text === name);
    if (at < 0 || !isOrdinary(name) || value === '') continue;
    fields[at + 1] += fields[at + 1] === '' ? value : `,${value}`;
  }
}

function editedQuery(target: string, approval: Approval): string[] {
  const { queryParametersToSet: set, queryParametersToRemove: removed } = approval;
  const dropped = [...removed, ...set.map(({ key }) => key)];
  const kept = parametersOf(target).filter(({ name }) => !dropped.includes(name));
  const added = new URLSearchParams(set.map(({ key, value }): [string, string] => [key, value]));
  return [...kept.map(({ text }) => text), added.toString()].filter(Boolean);
}

/** Envoy neither decodes nor encodes, and writes the parameters in the order of their names. */
function editedQueryAsEnvoy(target: string, approval: Approval): string[] {
  const values = new Map<string, string[]>();
  for (const { text } of parametersOf(target).filter((one) => one.text !== '')) {
    const [name] = text.split('=', 1);
    const list = values.get(name) ?? [];
    list.push(text.slice(name.length + 1));
    values.set(name, list);
  }
  for (const { key, value } of approval.queryParametersToSet) values.set(key, [value]);
  for (const name of approval.queryParametersToRemove) values.delete(name);
  const sorted = [...values].sort(([a], [b]) => (a < b ? -1 : 1));
  return sorted.flatMap(([name, list]) => list.map((value) => `${name}=${value}`));
}

export function editRequest(stream: Stream, approval: Approval, asEnvoy: boolean): void {
  const request = stream.request as RequestHead;
  const written = approval.headers.map((option) => fieldOf(option)[0]);
  const removed = approval.headersToRemove.map((name) => name.toLowerCase());
  const isNamed = inAnySpelling(...written, ...removed);
  request.headers.removeIf((name) => isNamed(name) && isOrdinary(name) && !written.includes(name));
  stream.withholdTrailers(isNamed);
  if (asEnvoy) editAsEnvoy(request, approval.headers);
  else edit(request.headers, approval.headers, false);
  request.headers.removeIf((name) => removed.includes(name) && isOrdinary(name));
  const changes = approval.queryParametersToSet.length + approval.queryParametersToRemove.length;
  if (changes === 0 || request.path === '') return;
  const texts = (asEnvoy ? editedQueryAsEnvoy : editedQuery)(request.target, approval);
  request.target = withParameters(request.target, texts);
}

/** Envoy runs each kind of change in its turn: additions, replacements, and then the two with conditions. */
export function inEnvoysOrder(options: readonly HeaderOption[]): HeaderOption[] {
  const { Unset, Overwrite, AddIfAbsent, OverwriteIfPresent } = AppendAction;
  const turnOf = ({ append, appendAction }: HeaderOption): number => {
    if (append !== null) return append.value ? 0 : 1;
    return [Unset, Overwrite, AddIfAbsent, OverwriteIfPresent].indexOf(appendAction);
  };
  return options.toSorted((a, b) => turnOf(a) - turnOf(b));
}

/** Envoy leaves the lines that ask to be appended out of a denial, and puts them last in the answer to an error. */
export function linesOfRefusal(
  options: readonly HeaderOption[],
  kind: 'denied' | 'error',
): string[] {
  const appended = kind === 'error' ? options.filter(({ append }) => append?.value) : [];
  const lines = [...options.filter(({ append }) => !append?.value), ...appended].map(fieldOf);
  return lines.filter(([name]) => isToken(name) && isOrdinary(name)).flat();
}
