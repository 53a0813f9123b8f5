// Linux's socket options, which Node does not reach. They need the addon, on either driver.
import { endianness } from 'node:os';
import { messageOf } from '../base/diagnostics.js';
import { loadAddon, type Addon } from './native/addon.js';
import type { Socket } from './socket.js';

/** Each is a level and a name. */
const OPTIONS = {
  mark: [1, 36],
  tos: [0, 1],
  ttl: [0, 2],
  trafficClass: [41, 67],
  hopLimit: [41, 16],
  tcpInfo: [6, 11],
  tcpRepair: [6, 19],
} as const;

type Option = keyof typeof OPTIONS;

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
    return (
      this.addon.setOption(socket.fd, level, name, Buffer.from(Uint32Array.of(value).buffer)) === 0
    );
  }

  /** The 32-bit field at this offset of `struct tcp_info`. */
  tcpInfo(socket: Socket, offset: number): number | undefined {
    const info = Buffer.alloc(offset + 4);
    if (this.addon.getOption(socket.fd, ...OPTIONS.tcpInfo, info) < info.length) return undefined;
    return endianness() === 'LE' ? info.readUInt32LE(offset) : info.readUInt32BE(offset);
  }
}
