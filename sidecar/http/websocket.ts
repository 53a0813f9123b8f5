// The key and its proof, which a WebSocket handshake has in HTTP/1 and lacks in HTTP/2 (RFC 8441, section 5).
import { createHash, randomBytes } from 'node:crypto';
import type { RequestHead } from './message.js';

export function isWebSocket({ upgrade }: RequestHead): boolean {
  return upgrade.toLowerCase() === 'websocket';
}

export function newKey(): string {
  return randomBytes(16).toString('base64');
}

/** RFC 6455, section 4.2.2. */
export function acceptValue(key: string): string {
  return createHash('sha1')
    .update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`, 'latin1')
    .digest('base64');
}
