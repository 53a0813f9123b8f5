// Loads addon.c's build, and describes its interface. The two files change together.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { getSystemErrorName } from 'node:util';
import { once } from '../../base/once.js';
import { ipEndpoint, UNNAMED, type Endpoint } from '../address.js';

/** An event is five integers: its kind, an fd, and three values. */
export const EVENT_SIZE = 5;

export enum EventKind {
  /** The start and end of the bytes in the arena. */
  Data,
  End,
  /** A negative errno. */
  Error,
  Writable,
  Connected,
  /** The new fd; where the peer's address starts in the arena; its length << 16 | the port. */
  Accepted,
  /** In place of a read, under Watch.Ask. */
  Readable,
}

export enum Watch {
  Nothing = 0,
  Read = 1,
  Write = 2,
  Connect = 4,
  Accept = 8,
  /** With Read: the addon leaves the reading to us. */
  Ask = 16,
}

export const FAMILIES = { ipv4: 0, ipv6: 1, unix: 2 };

/** Numbers that are returned are an fd or a count, or else a negative errno. */
export interface Loop {
  listen(family: number, host: string, port: number, backlog: number, ipv6Only: number): number;
  /** Listens on an inherited socket. */
  adopt(fd: number, backlog: number): number;
  /** `fd` is a socket from `openStream`, or -1. */
  connect(family: number, host: string, port: number, fd: number): number;
  watch(fd: number, before: Watch, after: Watch): number;
  /** Sends the chains among the first `count` segments; see write-batch.ts. */
  flush(count: number): void;
  send(fd: number, bytes: Buffer, start: number, end: number): number;
  /** These splice into and out of the loop's one pipe, and copy from it. */
  fillPipe(fd: number, most: number): number;
  sendPipe(fd: number, size: number): number;
  readPipe(bytes: Buffer, start: number, end: number): number;
  shutdown(fd: number): number;
  close(fd: number, reset: 0 | 1): number;
  localAddress(fd: number): [host: string, port: number];
  stop(): void;
}

export interface Addon {
  /** Reads land in the first `readSize` bytes of `arena`. The caller keeps the arrays alive. */
  create(
    arena: Buffer,
    readSize: number,
    events: Int32Array,
    segments: Int32Array,
    onEvents: (count: number) => void,
  ): Loop;
  /** Fills `value`, and returns how many bytes it got. */
  getOption(fd: number, level: number, name: number, value: Buffer): number;
  setOption(fd: number, level: number, name: number, value: Buffer): number;
  /** A socket that could be connected to that address. */
  openStream(family: number, host: string, port: number): number;
  bind(family: number, host: string, port: number, fd: number): number;
  /** An unbound Unix datagram socket that never blocks. */
  openDatagram(): number;
  sendDatagram(family: number, path: string, port: 0, fd: number, bytes: Buffer): number;
  /** Makes the working folder the root. */
  chroot(): number;
  /** Gives the free pages of malloc back to the kernel. It fails unless the C library is glibc. */
  trimMemory(): number;
}

export const loadAddon = once((): Addon => {
  const platform = `${process.platform}-${process.arch}`;
  const path = fileURLToPath(new URL(`${platform}.node`, import.meta.url));
  if (!existsSync(path)) throw new Error(`it was not built for ${platform}`);
  return createRequire(import.meta.url)(path) as Addon;
});

export function hasAddon(): boolean {
  try {
    loadAddon();
    return true;
  } catch {
    return false;
  }
}

export function errorCode(errno: number): string {
  return getSystemErrorName(errno);
}

export function localEndpoint(loop: Loop, fd: number): Endpoint {
  const [host, port] = loop.localAddress(fd);
  return host === '' ? UNNAMED : ipEndpoint(host, port);
}
