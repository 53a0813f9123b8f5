// HTTP/3 for tests: a proxy that listens with it, one that sends with it, and a client that writes bare frames.
import { EventEmitter, once } from 'node:events';
import { FrameReader, Treatment } from '#sidecar/http/h3/frame-reader.js';
import { frame, FrameType, varints } from '#sidecar/http/h3/frames.js';
import { decodeSection, encodeSection } from '#sidecar/http/h3/qpack.js';
import { QuicConnector } from '#sidecar/net/quic/connector.js';
import { TlsConnector } from '#sidecar/net/tls/connector.js';
import { startEngine } from './engine.js';
import { Authority } from './pki.js';

export const authority = await Authority.create('test');
export const TRUST = { name: 'ca', trustedCa: authority.pem };

export async function secretFor(name, names, issuer = authority) {
  const { certificateChain, privateKey } = await issuer.issue({ commonName: name, names });
  return { name, certificateChain, privateKey };
}

export const SITE = await secretFor('site', ['127.0.0.1', 'site.test']);

export function quicBind({ tls, ...bind } = {}) {
  return {
    address: '127.0.0.1:0',
    protocol: 'http3',
    tls: { certificates: [{ secret: 'site' }], ...tls },
    ...bind,
  };
}

/** Listener "in" speaks HTTP/3, and sends to the address. */
export async function startQuicListener(t, address, options = {}) {
  const { bind, listener, cluster, secrets = [], ...engine } = options;
  const proxy = await startEngine(t, engine);
  const spec = { name: 'in', binds: [quicBind(bind)], defaultCluster: 'app', ...listener };
  await proxy.push({
    secrets: [SITE, TRUST, ...secrets],
    clusters: [{ name: 'app', ...cluster }],
    servers: [{ name: 'app/s0', address }],
    listeners: [spec],
  });
  return { ...proxy, spec, port: proxy.portOf('in') };
}

/** Listener "in" is a plain one, and sends with HTTP/3 to the port. */
export async function startQuicSender(t, port, options = {}) {
  const { tls, listener, cluster, secrets = [], ...engine } = options;
  const proxy = await startEngine(t, engine);
  const transport = { protocol: 'http3', tls: { ca: 'ca', ...tls } };
  await proxy.push({
    secrets: [TRUST, ...secrets],
    clusters: [{ name: 'app', transport, ...cluster }],
    servers: [{ name: 'app/s0', address: `127.0.0.1:${port}` }],
    listeners: [
      { name: 'in', binds: [{ address: '127.0.0.1:0' }], defaultCluster: 'app', ...listener },
    ],
  });
  return { ...proxy, port: proxy.portOf('in') };
}

export function headers(fields) {
  return frame(FrameType.Headers, encodeSection(Object.entries(fields).flat(), null));
}

export function requestHead(fields = {}) {
  const usual = { ':method': 'GET', ':scheme': 'https', ':authority': 'site.test', ':path': '/' };
  return headers({ ...usual, ...fields });
}

export const data = (text) => frame(FrameType.Data, Buffer.from(text));
export const SETTINGS = Buffer.concat([varints(0), frame(FrameType.Settings, Buffer.alloc(0))]);
export const CONTROL = 2;
export const PEER_CONTROL = 3;

/** What has come on one stream. */
class Received {
  heads = [];
  frames = [];
  body = '';
  ended = false;
  reset = null;
  reader = new FrameReader(this);

  onFrameStart(type) {
    return type === FrameType.Data ? Treatment.Pass : Treatment.Collect;
  }

  onPayload(buffer, start, end) {
    this.body += buffer.toString('latin1', start, end);
  }

  onFrame(type, payload) {
    if (type !== FrameType.Headers) return void this.frames.push([type, Buffer.from(payload)]);
    const fields = decodeSection(payload, Infinity).map(({ name, value }) => [name, value]);
    this.heads.push(Object.fromEntries(fields));
  }
}

export class BareClient extends EventEmitter {
  streams = new Map();
  closed = false;
  reading = true;
  #unsent = [];

  /** Resolves once the handshake is over. It checks no certificate, and has sent nothing. */
  static async connect(t, port, sni = '') {
    const { engine } = await startEngine(t);
    const spec = { tls: { verify: 'none' } };
    const connector = new QuicConnector(spec, new TlsConnector(spec.tls, [], []), []);
    const plan = {
      driver: engine.driver,
      secrets: engine.listeners.shared.secrets,
      endpoint: { family: 'ipv4', host: '127.0.0.1', port },
      source: null,
      sni,
      limits: { maxStreams: 0, streamWindow: 65_535 },
    };
    return new Promise((resolve, reject) =>
      connector.connect(plan, {
        onSecure: (socket) => resolve(new BareClient(socket)),
        onFailure: (_, reason) => reject(new Error(reason)),
      }),
    );
  }

  constructor(socket) {
    super();
    this.socket = socket;
    socket.events = this;
  }

  /** The code with which the proxy has closed the connection. */
  async closing() {
    await this.until(() => this.closed);
    return this.socket.connection.peerError()?.errorCode;
  }

  stream(id) {
    if (!this.streams.has(id)) this.streams.set(id, new Received());
    return this.streams.get(id);
  }

  write(id, parts, ends = false) {
    this.#unsent.push({ id, bytes: Buffer.concat(parts), ends });
    this.socket.wake();
  }

  async until(condition) {
    while (!condition()) await once(this, 'change');
  }

  async response(id) {
    const stream = this.stream(id);
    await this.until(() => stream.ended || stream.reset !== null);
    return stream;
  }

  onTurn() {
    const { connection } = this.socket;
    while (this.#unsent.length > 0) {
      const [next] = this.#unsent;
      next.bytes = next.bytes.subarray(connection.streamSend(next.id, next.bytes, next.ends) ?? 0);
      if (next.bytes.length > 0) break;
      this.#unsent.shift();
    }
    if (this.reading) for (const id of connection.readable()) this.#read(id);
    this.emit('change');
  }

  onClosed() {
    this.closed = true;
    this.emit('change');
  }

  #read(id) {
    const skipsType = id === PEER_CONTROL && !this.stream(id).typed;
    const stream = Object.assign(this.stream(id), { typed: true });
    const buffer = Buffer.allocUnsafe(1 << 17);
    try {
      const [length, ends] = this.socket.connection.streamRecv(id, buffer);
      stream.reader.read(buffer, skipsType ? 1 : 0, length);
      stream.ended = ends;
    } catch (error) {
      stream.reset = Number(/StreamReset\((\d+)\)/.exec(error.message)[1]);
    }
  }
}
