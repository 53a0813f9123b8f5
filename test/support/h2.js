// HTTP/2 peers: Node's own, and a scripted one that reads and writes single frames.
import { on, once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { PREFACE } from '#sidecar/http/h2/frames.js';
import { HpackDecoder } from '#sidecar/http/h2/hpack-decoder.js';
import { startProxy } from './engine.js';
import { ManualClock } from './manual-clock.js';
import { listen } from './origin.js';

export const TYPES = [
  'DATA',
  'HEADERS',
  'PRIORITY',
  'RST_STREAM',
  'SETTINGS',
  'PUSH_PROMISE',
  'PING',
  'GOAWAY',
  'WINDOW_UPDATE',
  'CONTINUATION',
];
export const H2C = { transport: { protocol: 'http2' } };
export const GET_FIELDS = [':method', 'GET', ':scheme', 'http', ':path', '/', ':authority', 'a'];

/** `onStream` gets the stream and its headers. */
export function startH2Origin(t, onStream, options = {}) {
  const server = options.key ? http2.createSecureServer(options) : http2.createServer(options);
  return listen(
    t,
    server.on('stream', (stream, headers) =>
      onStream(
        stream.on('error', () => {}),
        headers,
      ),
    ),
  );
}

export function connectH2(t, port, options) {
  const session = http2
    .connect(`${options?.ca ? 'https' : 'http'}://127.0.0.1:${port}`, options)
    .on('error', () => {});
  t.teardown(() => session.destroy());
  return session;
}

/** One request, with its whole response. */
export async function askH2(session, headers = {}, body = undefined) {
  const stream = session.request({ ':method': body === undefined ? 'GET' : 'POST', ...headers });
  let trailers;
  stream.on('trailers', (fields) => (trailers = fields)).end(body);
  const [[head], bytes] = await Promise.all([once(stream, 'response'), buffer(stream)]);
  return { status: head[':status'], headers: head, body: bytes.toString('latin1'), trailers };
}

export function frame(type, flags, stream, payload = Buffer.alloc(0)) {
  const header = Buffer.alloc(9);
  header.writeUIntBE(payload.length, 0, 3);
  header.writeUInt8(TYPES.indexOf(type), 3);
  header.writeUInt8(flags, 4);
  header.writeUInt32BE(stream, 5);
  return Buffer.concat([header, Buffer.from(payload, 'latin1')]);
}

export function uint32s(...values) {
  return Buffer.from(Uint32Array.from(values).buffer).swap32();
}

/** Literals of up to 126 bytes, from name, value, name, value... */
export function block(fields) {
  return Buffer.from(
    fields
      .map((text, at) => `${at % 2 ? '' : '\0'}${String.fromCharCode(text.length)}${text}`)
      .join(''),
    'latin1',
  );
}

export class FramePeer {
  #frames;
  #decoder = new HpackDecoder();

  /** A server's first bytes are the client's preface. */
  constructor(socket, isServer) {
    this.socket = socket.on('error', () => {});
    this.#frames = this.#read(isServer ? PREFACE.length : 0);
    if (!isServer) socket.write(PREFACE);
    this.send('SETTINGS', 0, 0);
  }

  static connect(t, port) {
    const socket = net.connect({ host: '127.0.0.1', port, allowHalfOpen: true });
    t.teardown(() => socket.destroy());
    return new FramePeer(socket, false);
  }

  send(...parts) {
    this.socket.write(frame(...parts));
    return this;
  }

  headers(stream, fields, ends = true) {
    return this.send('HEADERS', ends ? 5 : 4, stream, block(fields));
  }

  /** The next frame of one of these types; null at the end of the connection. */
  async next(...types) {
    for (;;) {
      const { value = null } = await this.#frames.next();
      if (value === null || types.includes(value.type)) return value;
    }
  }

  /** Resolves when the other side has dealt with all that was sent before. */
  async sync() {
    await this.send('PING', 0, 0, '12345678').next('PING');
  }

  async *#read(skip) {
    let bytes = Buffer.alloc(0);
    for await (const chunk of this.socket.iterator({ destroyOnReturn: false })) {
      bytes = Buffer.concat([bytes, chunk]);
      while (bytes.length >= skip + 9 && bytes.length >= skip + 9 + bytes.readUIntBE(skip, 3)) {
        const end = skip + 9 + bytes.readUIntBE(skip, 3);
        const [type, payload] = [TYPES[bytes[skip + 3]], bytes.subarray(skip + 9, end)];
        const fields =
          type === 'HEADERS' ? this.#decoder.decode(payload, 0, payload.length, Infinity) : [];
        const code = {
          RST_STREAM: () => payload.readUInt32BE(0),
          GOAWAY: () => payload.readUInt32BE(4),
        }[type]?.();
        const head = { type, flags: bytes[skip + 4], stream: bytes.readUInt32BE(skip + 5) };
        [bytes, skip] = [bytes.subarray(end), 0];
        yield {
          ...head,
          payload,
          code,
          fields: Object.fromEntries(fields.map(({ name, value }) => [name, value])),
        };
      }
    }
  }
}

/** A proxy in front of a server that the test scripts frame by frame. */
export async function startFramed(t, io, options = {}) {
  const origin = await listen(t, net.createServer());
  const arrivals = on(origin.server, 'connection');
  const clock = new ManualClock();
  const proxy = await startProxy(t, [origin.address], { io, clock, cluster: H2C, ...options });
  return {
    ...proxy,
    clock,
    origin,
    accept: async () => new FramePeer((await arrivals.next()).value[0], true),
  };
}
