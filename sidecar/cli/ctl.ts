// `pillion ctl`: sends one line to a runtime CLI, and prints the reply.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { messageOf } from '../base/diagnostics.js';
import { addressesOf } from '../haproxy/config/values.js';
import { parseAddress } from '../net/address.js';
import { toByteString } from '../net/latin1.js';

const CAUSES: Record<string, string | undefined> = {
  ENOENT: 'there is no such socket; is the sidecar running with --cli-socket or "stats socket"?',
  ECONNREFUSED: 'nothing listens there',
  EACCES: 'permission is denied',
};

function targetOf(text: string): net.NetConnectOpts {
  const tcp = /^[^/]*:\d+$/.test(text);
  const prefixed = /^[a-z\d]+@/.test(text);
  if (!tcp && !prefixed && !text.startsWith('unix:')) return { path: text };
  const { family, host, port } = parseAddress(prefixed ? addressesOf(toByteString(text))[0] : text);
  return family === 'unix' ? { path: host } : { host, port };
}

/** A line that ends in "<<" takes standard input as its payload. */
async function requestOf(line: string): Promise<Buffer> {
  if (!/\s<<$/.test(line)) return Buffer.from(`${line}\n`);
  const payload = await buffer(process.stdin);
  // With a pattern of its own, a blank line does not end it. Older HAProxy takes up to 7 characters.
  let pattern;
  do pattern = `%${randomBytes(3).toString('hex')}`;
  while (payload.includes(pattern));
  const newline = payload.length === 0 || payload.at(-1) === 10 ? '' : '\n';
  return Buffer.concat([
    Buffer.from(`${line}${pattern}\n`),
    payload,
    Buffer.from(`${newline}${pattern}\n`),
  ]);
}

export async function ctl(address: string, line: string): Promise<void> {
  const request = await requestOf(line.trimEnd());
  const socket = net.connect(targetOf(address));
  try {
    await once(socket, 'connect');
  } catch (error) {
    const cause = CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new Error(`cannot connect to ${address}: ${cause}`, { cause: error });
  }
  try {
    await pipeline(socket.end(request), process.stdout, { end: false });
  } catch (error) {
    // Our own reader has had enough, as `head` does.
    if ((error as NodeJS.ErrnoException).code === 'EPIPE' && socket.bytesRead > 0) return;
    throw new Error(`the connection to ${address} broke: ${messageOf(error)}`, { cause: error });
  }
  if (socket.bytesRead === 0 && line.trim() !== 'quit')
    throw new Error(`${address} closed without a reply; it may have too many clients`);
}
