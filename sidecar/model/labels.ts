// Labels, which messages hold as a list of "key=value".

export const NO_LABELS: readonly string[] = [];

export function labelOf(labels: readonly string[], key: string): string | undefined {
  const found = labels.find((label) => label.startsWith(key) && label[key.length] === '=');
  return found?.slice(key.length + 1);
}

export function splitLabel(label: string): [key: string, value: string] {
  const equals = label.indexOf('=');
  return equals < 0 ? [label, ''] : [label.slice(0, equals), label.slice(equals + 1)];
}

/** A key with no value gives no label. */
export function labelsOf(values: Readonly<Record<string, string | undefined>>): string[] {
  return Object.entries(values).flatMap(([key, value]) => (value ? [`${key}=${value}`] : []));
}

/** Labels by their keys. */
export type LabelMap = ReadonlyMap<string, string>;

/** JSON in which equal values have equal texts. */
function canonicalJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(',')}]`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  const members = Object.entries(value).map(
    ([key, inner]) => `${JSON.stringify(key)}:${canonicalJson(inner)}`,
  );
  return `{${members.sort().join(',')}}`;
}

/** Any text as a label's key. */
export function labelKeyOf(text: string): string {
  return text.replace(/[%=]/g, encodeURIComponent);
}

/** Any JSON value as a label's value. Text stays as it is, unless it could be taken for another kind of value. */
export function labelValueOf(value: unknown): string {
  const isPlain = typeof value === 'string' && !/^([-\d"[{]|(true|false|null)$)/.test(value);
  return isPlain ? value : canonicalJson(value);
}
