// Linux's socket options, which Node does not reach. They need the addon, on either driver.
import { endianness } from 'node:os';
import { messageOf } from '../base/diagnostics.js';
import { errorCode, loadAddon, type Addon } from './native/addon.js';
import type { SocketSettings } from '../model/generated/types.js';
import type { Endpoint } from './address.js';
import type { RawOption } from './driver.js';
import { Ip } from './ip.js';
import type { Socket } from './socket.js';

/** Each is a level and a name. */
const OPTIONS = {
  mark: [1, 36],
  tos: [0, 1],
  ttl: [0, 2],
  trafficClass: [41, 67],
  hopLimit: [41, 16],
  transparent: [0, 19],
  transparent6: [41, 75],
  tcpInfo: [6, 11],
  tcpRepair: [6, 19],
} as const;

type Option = keyof typeof OPTIONS;

function integer(value: number): Buffer {
  return Buffer.from(Uint32Array.of(value).buffer);
}

export function rawOption(option: Option, value: number): RawOption {
  return [...OPTIONS[option], integer(value)];
}

/** `struct tcp_md5sig`, for one peer, or for every peer of a listening socket's family. */
function md5Option(password: string, peer: Endpoint, any: boolean): RawOption {
  const key = Buffer.from(password);
  if (key.length > 80) throw new Error('an MD5 password can have at most 80 bytes');
  const value = Buffer.alloc(216);
  const words = new Uint16Array(value.buffer, value.byteOffset, 108);
  words[0] = peer.family === 'ipv6' ? 10 : 2;
  words[65] = key.length;
  if (any) value[128] = 1;
  else new Ip(peer.host).bytes.copy(value, peer.family === 'ipv6' ? 8 : 4);
  key.copy(value, 136);
  return [6, any ? 32 : 14, value];
}

/** `endpoint` is the peer's address, or our own for a socket that is `listening`. */
export function rawOptions(
  settings: SocketSettings,
  endpoint: Endpoint,
  listening: boolean,
): RawOption[] {
  const {
    keepaliveIdle: idle,
    keepaliveInterval: interval,
    keepaliveCount: count,
    md5Password,
  } = settings;
  const seconds = (time: number | undefined): number | undefined => time && Math.ceil(time / 1000);
  const values: [level: number, name: number, value: number | string | undefined][] = [
    [1, 9, (idle ?? interval ?? count) === undefined ? undefined : 1],
    [6, 4, seconds(idle) || undefined],
    [6, 5, seconds(interval) || undefined],
    [6, 6, count],
    [6, 18, settings.userTimeout],
    [6, 2, settings.maxSegment],
    [6, 13, settings.congestion],
    [1, 25, settings.interface],
    [...OPTIONS.mark, settings.mark],
    [
      ...OPTIONS[endpoint.family === 'ipv6' ? 'transparent6' : 'transparent'],
      settings.transparent ? 1 : undefined,
    ],
  ];
  if (endpoint.family === 'unix') return [];
  const options = values.flatMap(([level, name, value]): RawOption[] =>
    value === undefined
      ? []
      : [[level, name, typeof value === 'string' ? Buffer.from(value) : integer(value)]],
  );
  if (settings.noLinger) options.push([1, 13, Buffer.concat([integer(1), integer(0)])]);
  return md5Password === undefined
    ? options
    : [...options, md5Option(md5Password, endpoint, listening)];
}

export class SocketOptions {
  private readonly addon: Addon;

  /** Throws, naming `feature`, where there is no addon. */
  constructor(feature: string) {
    try {
      this.addon = loadAddon();
    } catch (error) {
      throw new Error(`${feature} needs the native addon, and ${messageOf(error)}`, {
        cause: error,
      });
    }
  }

  /** Returns whether the kernel took it. */
  set(socket: Socket, option: Option, value: number): boolean {
    const [level, name] = OPTIONS[option];
    return this.addon.setOption(socket.fd, level, name, integer(value)) === 0;
  }

  /** Throws if the kernel refuses one. */
  apply(fd: number, options: readonly RawOption[]): void {
    for (const option of options) {
      const result = this.addon.setOption(fd, ...option);
      if (result < 0) throw new Error(`the kernel refused a socket option: ${errorCode(result)}`);
    }
  }

  /** The 32-bit field at this offset of `struct tcp_info`. */
  tcpInfo(socket: Socket, offset: number): number | undefined {
    const info = Buffer.alloc(offset + 4);
    if (this.addon.getOption(socket.fd, ...OPTIONS.tcpInfo, info) < info.length) return undefined;
    return endianness() === 'LE' ? info.readUInt32LE(offset) : info.readUInt32BE(offset);
  }
}
