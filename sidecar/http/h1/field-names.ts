// Common field names as ready-made strings, which need no allocation and compare by identity.

const NAMES = `accept accept-encoding accept-language accept-ranges age authorization baggage
  cache-control connection content-encoding content-language content-length content-type cookie date
  etag expect expires host if-modified-since if-none-match keep-alive last-modified location origin
  pragma proxy-connection range referer server set-cookie te traceparent tracestate trailer
  transfer-encoding upgrade user-agent vary via x-forwarded-for x-forwarded-proto x-request-id`;

const SLOTS = 1024;

/** The hash of a name so far, with one more byte. It is the same in either letter case. */
export function hashStep(hash: number, byte: number): number {
  return (hash * 37 + (byte | 0x20)) & (SLOTS - 1);
}

const table = new Array<string>(SLOTS).fill('');
// Going through an object's keys gives the engine's one copy of each string.
for (const name of Object.keys(Object.fromEntries(NAMES.split(/\s+/).map((n) => [n, 0])))) {
  table[Buffer.from(name).reduce(hashStep, 0)] = name;
}

export const COMMON_NAMES: readonly string[] = table.filter((name) => name !== '');

/** The common name that these token bytes spell, in any letter case, or ''. */
export function knownName(hash: number, buffer: Buffer, start: number, end: number): string {
  const name = table[hash];
  if (name.length !== end - start) return '';
  for (let i = 0; i < name.length; i++) {
    if ((buffer[start + i] | 0x20) !== name.charCodeAt(i)) return '';
  }
  return name;
}
