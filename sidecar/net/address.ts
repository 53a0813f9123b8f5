// Socket addresses: their written forms, and what the drivers take.
import { isIP } from 'node:net';

/** Somewhere a socket can be bound or connected. */
export interface Endpoint {
  readonly family: 'ipv4' | 'ipv6' | 'unix';
  /** An IP address, or a path. A path that starts with NUL is in Linux's abstract namespace. */
  readonly host: string;
  readonly port: number;
}

/** A name that must be looked up first. */
export interface NamedAddress {
  readonly family: 'name';
  readonly host: string;
  readonly port: number;
  /** Only addresses of this IP version count. */
  readonly ipVersion?: 4 | 6;
}

export type Address = Endpoint | NamedAddress;

/** Stands for the nameless client of a Unix socket, and for a peer that has already gone. */
export const UNNAMED: Endpoint = { family: 'unix', host: '', port: 0 };

const MAX_PATH_BYTES = 107;
/** The whole of `sun_path`. The kernel counts trailing zeros as part of an abstract name. */
const PADDED_BYTES = 108;
const HOST_NAME = /^(?=.{1,253}$)(?![\d.]+$)[\w-]{1,63}(\.[\w-]{1,63})*\.?$/;

export function ipEndpoint(host: string, port: number): Endpoint {
  if (!host.includes(':')) return { family: 'ipv4', host, port };
  const mapped = host.startsWith('::ffff:') && host.includes('.');
  return mapped ? { family: 'ipv4', host: host.slice(7), port } : { family: 'ipv6', host, port };
}

function parsePath(path: string): Endpoint {
  if (path === '' || path === '@' || path.includes('\0')) {
    throw new Error('a Unix socket needs a path, as in "unix:/run/app.sock"');
  }
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new Error(`the path of a Unix socket can have at most ${MAX_PATH_BYTES} bytes`);
  }
  return { family: 'unix', host: path.replace(/^@/, '\0'), port: 0 };
}

/** An abstract name filled up with zeros, as HAProxy's abns@ has it. */
function parsePadded(name: string): Endpoint {
  const { host } = parsePath(`@${name}`);
  const padding = '\0'.repeat(PADDED_BYTES - Buffer.byteLength(host));
  return { family: 'unix', host: host + padding, port: 0 };
}

/** Null unless the address is a Unix socket that has a file. */
export function fileOf({ family, host }: Address): string | null {
  return family === 'unix' && /^[^\0]/.test(host) ? host : null;
}

/** Throws an error that says what is wrong. An empty or "*" host is every IPv4 address. */
export function parseAddress(text: string): Address {
  if (text.startsWith('unix:abns@')) return parsePadded(text.slice(10));
  if (text.startsWith('unix:')) return parsePath(text.slice(5));
  if (text.startsWith('/')) return parsePath(text);

  const parts = /^(?:\[(.*)\]|([^:]*)):([^:]*)$/.exec(text);
  if (parts === null) {
    throw new Error(`"${text}" is not an address; write host:port, [IPv6]:port or unix:/path`);
  }
  const [, bracketed, plain, digits] = parts;
  const port = Number(digits);
  if (!/^\d+$/.test(digits) || port > 65535) {
    throw new Error(`the port of "${text}" must be a number from 0 to 65535`);
  }
  if (bracketed !== undefined) {
    if (isIP(bracketed) !== 6) throw new Error(`"${bracketed}" is not an IPv6 address`);
    return ipEndpoint(bracketed.toLowerCase(), port);
  }
  if (plain === '' || plain === '*') return ipEndpoint('0.0.0.0', port);
  if (isIP(plain) === 4) return ipEndpoint(plain, port);
  if (!HOST_NAME.test(plain))
    throw new Error(`"${plain}" is neither an IP address nor a host name`);
  return { family: 'name', host: plain, port };
}

export function formatAddress({ family, host, port }: Address): string {
  if (family === 'unix' && host.endsWith('\0')) return `unix:abns@${host.replaceAll('\0', '')}`;
  if (family === 'unix') return `unix:${host.replace('\0', '@')}`;
  return family === 'ipv6' ? `[${host}]:${port}` : `${host}:${port}`;
}

/** The addresses that a listening socket takes. */
export interface Reach {
  readonly address: Address;
  readonly ipv6Only: boolean;
}

function covers({ address: { host }, ipv6Only }: Reach, other: Address): boolean {
  if (host === '::') return other.family === 'ipv6' || (other.family === 'ipv4' && !ipv6Only);
  return host === other.host || (host === '0.0.0.0' && other.family === 'ipv4');
}

/** Whether the kernel refuses the one beside the other, unless both share their port. */
export function overlap(one: Reach, other: Reach): boolean {
  const { port } = one.address;
  if (port === 0 || port !== other.address.port) return false;
  return covers(one, other.address) || covers(other, one.address);
}
