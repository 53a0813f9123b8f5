// Writes a stream's metadata: fixed values, and those of header fields and cookies.
import { decodeBase64 } from '../base/base64.js';
import { Regex } from '../base/regex.js';
import type { RequestHead, ResponseHead } from '../http/message.js';
import type * as spec from '../model/generated/types.js';
import { isMapping } from '../model/json.js';
import { FieldError, within } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';
import { Verdict, type FilterHooks } from '../stream/filter.js';
import type { Stream } from '../stream/stream.js';
import { cookieOf } from './cookies.js';
import { fieldReader } from './field-match.js';
import { ordinaryHeader } from './fields.js';
import type { FilterKind } from './kind.js';
import { mergeMetadata, metadataAt, type Struct } from './metadata.js';

type Head = RequestHead | ResponseHead;
type Edit = (stream: Stream, head: Head) => void;

const MAX_VALUE_BYTES = 8 * 1024;
const DECIMAL = /^\s*[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?\s*$/i;

function required(key: string, text: string | undefined): string {
  if (text === undefined) throw new FieldError([key], 'is required');
  return text;
}

function merged(old: unknown, value: unknown): unknown {
  if (Array.isArray(old) && Array.isArray(value)) return [...old, ...value];
  if (!isMapping(old) || !isMapping(value)) return value;
  const changed = Object.entries(value).map(([key, inner]) => [key, merged(old[key], inner)]);
  return { ...old, ...Object.fromEntries(changed) };
}

function compileFixed(fixed: spec.FixedMetadata): Edit {
  const namespace = required('namespace', fixed.namespace);
  const struct: unknown = within(['json'], () => JSON.parse(fixed.json ?? '{}'));
  if (!isMapping(struct)) throw new FieldError(['json'], 'must be an object');
  return (stream) => {
    const old = metadataAt(stream, [namespace]);
    if (old === undefined || fixed.merge)
      mergeMetadata(stream, namespace, merged(old, struct) as Struct);
  };
}

function compileValue(wanted: spec.MetadataValue): (stream: Stream, found: string) => void {
  const namespace = required('namespace', wanted.namespace);
  const key = required('key', wanted.key);
  const given = wanted.value && toByteString(wanted.value);
  const { pattern, replacement = '' } = wanted.rewrite ?? {};
  const regex = pattern && within(['rewrite', 'pattern'], () => new Regex(toByteString(pattern)));
  const into = toByteString(replacement);
  return (stream, found) => {
    const coded = regex ? regex.replaceAll(found, into) : (given ?? found);
    if (coded === undefined || coded.length >= MAX_VALUE_BYTES) return;
    const text = (wanted.base64 ? decodeBase64(coded) : Buffer.from(coded, 'latin1')).toString();
    if (text === '' || (wanted.number && !DECIMAL.test(text))) return;
    mergeMetadata(stream, namespace, { [key]: wanted.number ? Number(text) : text });
  };
}

function readerOf({ header, cookie }: spec.MetadataRule): (head: Head) => string | undefined {
  if (cookie !== undefined) return ({ headers }) => cookieOf(headers, cookie) || undefined;
  const read = fieldReader(['header'], header);
  return (head) => {
    const lines = read(head);
    return lines.length === 0 ? undefined : lines.join(',');
  };
}

function compileRule(rule: spec.MetadataRule): Edit {
  const read = readerOf(rule);
  const [present, missing] = (['present', 'missing'] as const).map((key) => {
    const value = rule[key];
    return value && within([key], () => compileValue(value));
  });
  if (rule.remove && rule.cookie) throw new FieldError(['remove'], 'is only for a header');
  const removed = rule.remove ? ordinaryHeader(['header'], rule.header) : null;
  return (stream, head) => {
    const found = read(head);
    if (found === undefined) missing?.(stream, '');
    else present?.(stream, found);
    if (removed !== null) head.headers.remove(removed);
  };
}

function compileAll<T>(key: string, compile: (item: T) => Edit, list: readonly T[] = []): Edit[] {
  return list.map((item, index) => within([key, index], () => compile(item)));
}

export const create: FilterKind<spec.MetadataEdits> = ({ fixed, request, response }, { name }) => {
  const ofRequest = [
    ...compileAll('fixed', compileFixed, fixed),
    ...compileAll('request', compileRule, request),
  ];
  const ofResponse = compileAll('response', compileRule, response);
  const hooks: FilterHooks = {
    onRequest(stream: Stream) {
      for (const edit of ofRequest) edit(stream, stream.request as RequestHead);
      return Verdict.Continue;
    },
    onSend(stream: Stream) {
      for (const edit of ofResponse) edit(stream, stream.response as ResponseHead);
    },
  };
  return { name, explains: true, attach: (stream) => stream.request && hooks };
};
