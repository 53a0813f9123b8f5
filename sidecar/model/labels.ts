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
