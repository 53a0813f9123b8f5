// Certificates on disk, and a client that reports what it was served.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import tls from 'node:tls';
import { scratchFolder } from './files.js';
import { Peer } from './wire.js';

export const pemOf = ({ certificateChain, privateKey }) => certificateChain + privateKey;

/** Returns the folder. Each DIR in a text becomes its path. */
export function writeFiles(t, files) {
  const folder = scratchFolder(t);
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text.replace(/(?<= )DIR\b/g, folder));
  }
  return folder;
}

/** Rejects if the handshake fails. */
export async function handshake(port, options) {
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  await once(socket, 'secureConnect');
  const name = socket.getPeerCertificate().subject.CN;
  const settled = { name, alpn: socket.alpnProtocol, version: socket.getProtocol() };
  socket.destroy();
  return settled;
}

/** The whole response to one request; '' if the connection is ended without one. */
export function getOverTls(port, options) {
  const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  return new Peer(socket).write('GET / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n').rest();
}
