// Distinguished names, from the form in which Node prints them.
import { derItems } from './certificate.js';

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

/** By the hex of the object identifier. */
const TYPES: Record<string, string | undefined> = {
  550403: 'CN',
  550405: 'serialNumber',
  550406: 'C',
  550407: 'L',
  550408: 'ST',
  '55040a': 'O',
  '55040b': 'OU',
  '2a864886f70d010901': 'emailAddress',
  '0992268993f22c640119': 'DC',
};

/** As `entriesOf`, from the contents of a name's DER. */
export function derEntries(name: Buffer): NameEntry[] {
  return derItems(name)
    .flatMap((set) => derItems(set.value))
    .map((pair) => {
      const [type, text] = derItems(pair.value);
      const id = type.value.toString('hex');
      return [TYPES[id] ?? id, text.value.toString()];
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
