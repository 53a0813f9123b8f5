// TLS hellos: a real one from Node's client, and the means to build others.
import { once } from 'node:events';
import { Duplex } from 'node:stream';
import tls from 'node:tls';

/** The first record that a client with these options of tls.connect sends. */
export async function clientHello(options = {}) {
  const wire = new Duplex({ read() {}, write: (chunk) => wire.emit('sent', Buffer.from(chunk)) });
  const sent = once(wire, 'sent');
  const client = tls.connect({ ...options, socket: wire }).on('error', () => {});
  const [bytes] = await sent;
  client.destroy();
  return bytes;
}

const bytesOf = (part) => (typeof part === 'string' ? Buffer.from(part, 'hex') : part);

/** The parts, which are buffers or hex, after their length in `width` bytes. */
export function vector(width, ...parts) {
  const bytes = Buffer.concat([Buffer.alloc(width), ...parts.map(bytesOf)]);
  bytes.writeUIntBE(bytes.length - width, 0, width);
  return bytes;
}

export const join = (...parts) => Buffer.concat(parts.map(bytesOf));
export const record = (...parts) => join('160301', vector(2, ...parts));

/** A ClientHello's record, with these bytes as its extensions. */
export function helloWith(...extensions) {
  return record(
    '01',
    vector(3, '0303', Buffer.alloc(32), '00', '00021301', '0100', vector(2, ...extensions)),
  );
}

export const SERVER_HELLO = record(
  '02',
  vector(
    3,
    '0303',
    Buffer.alloc(32),
    vector(1, 'abcd'),
    '1301',
    '00',
    vector(2, '0033', vector(2, '001d')),
  ),
);
