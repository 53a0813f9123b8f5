// The header fields of a message, in order.

/** Names are lower-case. Names and values are Latin-1 strings: one character for each byte. */
export class Headers {
  /** The names of fields that came marked as not to be put in a compression table. */
  sensitive: string[] | null = null;
  /** By name, how HTTP/1 has spelled it, where that is to be passed on. */
  spellings: ReadonlyMap<string, string> | null = null;

  /** Name, value, name, value... Loop over this on hot paths. */
  constructor(readonly fields: string[] = []) {}

  get count(): number {
    return this.fields.length >> 1;
  }

  /** The first value of the field. */
  get(name: string): string | undefined {
    const fields = this.fields;
    for (let i = 0; i < fields.length; i += 2) if (fields[i] === name) return fields[i + 1];
    return undefined;
  }

  getAll(name: string): string[] {
    const fields = this.fields;
    const values: string[] = [];
    for (let i = 0; i < fields.length; i += 2) if (fields[i] === name) values.push(fields[i + 1]);
    return values;
  }

  has(name: string): boolean {
    return this.get(name) !== undefined;
  }

  /** The caller vouches that the value is one that `isFieldValue` accepts. */
  add(name: string, value: string): void {
    this.fields.push(name, value);
  }

  /** Replaces every field of this name by one, at the end. */
  set(name: string, value: string): void {
    this.remove(name);
    this.fields.push(name, value);
  }

  remove(name: string): void {
    const fields = this.fields;
    let kept = 0;
    for (let i = 0; i < fields.length; i += 2) {
      if (fields[i] === name) continue;
      if (kept < i) {
        fields[kept] = fields[i];
        fields[kept + 1] = fields[i + 1];
      }
      kept += 2;
    }
    this.truncate(kept);
  }

  removeIf(unwanted: (name: string, value: string) => boolean): void {
    const fields = this.fields;
    let kept = 0;
    for (let i = 0; i < fields.length; i += 2) {
      if (unwanted(fields[i], fields[i + 1])) continue;
      fields[kept++] = fields[i];
      fields[kept++] = fields[i + 1];
    }
    this.truncate(kept);
  }

  /** Setting an array's length is a call into V8's runtime, and `pop` is not. */
  truncate(length: number): void {
    while (this.fields.length > length) this.fields.pop();
  }

  clone(): Headers {
    const { sensitive, spellings } = this;
    return Object.assign(new Headers(this.fields.slice()), { sensitive, spellings });
  }
}

const TOKEN = /^[!#$%&'*+\-.^_`|~0-9A-Za-z]+$/;
const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

/** Whether the text can be a field name or a method. */
export function isToken(text: string): boolean {
  return TOKEN.test(text);
}

export function isFieldValue(text: string): boolean {
  return FIELD_VALUE.test(text);
}

/** Without leading and trailing spaces and tabs. String's own trim would take other bytes too. */
export function trimBlanks(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && (text[start] === ' ' || text[start] === '\t')) start++;
  while (end > start && (text[end - 1] === ' ' || text[end - 1] === '\t')) end--;
  return text.slice(start, end);
}

/** Control characters become spaces, so that no text can split a header. */
export function toFieldValue(text: string): string {
  return isFieldValue(text) ? text : text.replace(/[^\t -~\x80-\xff]/g, ' ');
}

/** The items of a list-valued field. A comma within quotes separates nothing. */
export function splitValues(value: string): string[] {
  if (!value.includes(',')) return [value];
  const items: string[] = [];
  let start = 0;
  let quoted = false;
  for (let at = 0; at < value.length; at++) {
    if (value[at] === '"') quoted = !quoted;
    else if (quoted && value[at] === '\\') at++;
    else if (!quoted && value[at] === ',') {
      items.push(value.slice(start, at));
      start = at + 1;
    }
  }
  return [...items, value.slice(start)];
}

/** The fields that are about one connection, which each mux writes for itself. */
export function isHopByHop(name: string): boolean {
  return (
    name === 'connection' ||
    name === 'transfer-encoding' ||
    name === 'keep-alive' ||
    name === 'upgrade' ||
    name === 'proxy-connection'
  );
}

/** Of a TE field, which says nothing else that can be passed on. */
export function wantsTrailers(value: string): boolean {
  return value === 'trailers' || /(^|[ \t,])trailers($|[ \t,])/i.test(value);
}
