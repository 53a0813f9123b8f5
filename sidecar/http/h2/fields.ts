// A decoded field, judged once so that repeating it from a table costs nothing, and HPACK's static table.
import { isFieldValue } from '../headers.js';

export enum FieldKind {
  Ordinary,
  Method,
  Scheme,
  Authority,
  Path,
  Protocol,
  Status,
  Host,
  Cookie,
  ContentLength,
  Te,
  /** It makes its message malformed. */
  Invalid,
}

const KINDS = new Map([
  [':method', FieldKind.Method],
  [':scheme', FieldKind.Scheme],
  [':authority', FieldKind.Authority],
  [':path', FieldKind.Path],
  [':protocol', FieldKind.Protocol],
  [':status', FieldKind.Status],
  ['host', FieldKind.Host],
  ['cookie', FieldKind.Cookie],
  ['content-length', FieldKind.ContentLength],
  ['te', FieldKind.Te],
  ...['connection', 'keep-alive', 'proxy-connection', 'transfer-encoding', 'upgrade'].map(
    (name) => [name, FieldKind.Invalid] as const,
  ),
]);

const LOWER_TOKEN = /^[!#$%&'*+\-.^_`|~0-9a-z]+$/;

export function kindOfName(name: string): FieldKind {
  return KINDS.get(name) ?? (LOWER_TOKEN.test(name) ? FieldKind.Ordinary : FieldKind.Invalid);
}

export function isPadded(value: string): boolean {
  return (
    value !== '' && (value.charCodeAt(0) <= 0x20 || value.charCodeAt(value.length - 1) <= 0x20)
  );
}

/** Unlike `trim`, it leaves the byte 0xa0, which may be part of a character. */
export function unpadded(value: string): string {
  let start = 0;
  let end = value.length;
  while (start < end && value.charCodeAt(start) <= 0x20) start++;
  while (start < end && value.charCodeAt(end - 1) <= 0x20) end--;
  return value.slice(start, end);
}

export class Field {
  /** As `nameKind`, unless the value is one that no field may have. */
  readonly kind: FieldKind;

  constructor(
    readonly name: string,
    readonly value: string,
    readonly nameKind: FieldKind,
    /** No hop may put it in a compression table. */
    readonly sensitive: boolean,
  ) {
    this.kind = isPadded(value) || !isFieldValue(value) ? FieldKind.Invalid : nameKind;
  }

  /** As a table counts it. */
  get size(): number {
    return this.name.length + this.value.length + 32;
  }
}

const STATIC = `:authority|:method=GET|:method=POST|:path=/|:path=/index.html|:scheme=http|:scheme=https
  :status=200|:status=204|:status=206|:status=304|:status=400|:status=404|:status=500|accept-charset
  accept-encoding=gzip, deflate|accept-language|accept-ranges|accept|access-control-allow-origin|age
  allow|authorization|cache-control|content-disposition|content-encoding|content-language
  content-length|content-location|content-range|content-type|cookie|date|etag|expect|expires|from|host
  if-match|if-modified-since|if-none-match|if-range|if-unmodified-since|last-modified|link|location
  max-forwards|proxy-authenticate|proxy-authorization|range|referer|refresh|retry-after|server
  set-cookie|strict-transport-security|transfer-encoding|user-agent|vary|via|www-authenticate`;

/** The engine's one copy of the text, which compares by identity. */
export function interned(text: string): string {
  return Object.keys({ [text]: 0 })[0];
}

/** RFC 7541, appendix A. The first has the index 1. */
export const STATIC_FIELDS: readonly Field[] = STATIC.split(/\||\n +/).map((entry) => {
  const [name, value = ''] = entry.split('=').map(interned);
  return new Field(name, value, kindOfName(name), false);
});
