// Host names and authorities, in the one spelling by which they are matched.

const DOT = 0x2e;

/** Where the host ends. Servers stop at the first colon after any IPv6 address, whatever follows it. */
function hostEnd(authority: string): number {
  const colon = authority.indexOf(':', authority.startsWith('[') ? authority.indexOf(']') : 0);
  return colon < 0 ? authority.length : colon;
}

export function withoutPort(authority: string): string {
  return authority.slice(0, hostEnd(authority));
}

/** In lower case, with no final dot on the host, no empty port, and no zeros before the port. */
export function canonicalHost(authority: string): string {
  const text = authority.toLowerCase();
  const portStart = hostEnd(text);
  let end = portStart;
  while (end > 1 && text.charCodeAt(end - 1) === DOT) end--;
  const port = text.slice(portStart);
  if (port === ':') return text.slice(0, end);
  if (port.startsWith(':0')) return text.slice(0, end) + port.replace(/^:0+(?=\d)/, ':');
  return end === portStart ? text : text.slice(0, end) + port;
}
