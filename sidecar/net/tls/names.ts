// Distinguished names, from the form in which Node prints them.

export type NameEntry = readonly [type: string, value: string];

/** Node gives a line for each part, with the escapes of RFC 2253; undefined for an empty name. */
export function entriesOf(name: string | undefined): NameEntry[] {
  const unescape = (text: string): string =>
    text.replace(/\\([\dA-F]{2}|.)/g, (_, escaped: string) =>
      escaped.length === 2 ? String.fromCharCode(parseInt(escaped, 16)) : escaped,
    );
  return (name?.split(/\n| \+ /) ?? []).map((part) => {
    const equals = part.indexOf('=');
    return [part.slice(0, equals), unescape(part.slice(equals + 1))];
  });
}

/** As in "/O=Shop/CN=web". */
export function slashedName(name: string | undefined): string {
  return entriesOf(name)
    .map(([type, value]) => `/${type}=${value}`)
    .join('');
}

/** As in "CN=web,O=Shop". */
export function rfc2253Name(name: string | undefined): string {
  return (name ?? '').split('\n').reverse().join(',').replaceAll(' + ', '+');
}
