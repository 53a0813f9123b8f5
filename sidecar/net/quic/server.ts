// A UDP socket on which QUIC connections are accepted, and which they then share.
import { randomBytes, type X509Certificate } from 'node:crypto';
import type dgram from 'node:dgram';
import { once } from 'node:events';
import { messageOf } from '../../base/diagnostics.js';
import { formatAddress, ipEndpoint, type Endpoint } from '../address.js';
import type { Driver, ListeningSocket } from '../driver.js';
import type { Secrets } from '../tls/secrets.js';
import { trustOf, type Trust } from '../tls/trust.js';
import type { QuicAcceptor } from './acceptor.js';
import { HelloReader } from './hello.js';
import { loadQuiche, type Connection, type Header, type Place } from './library.js';
import { QuicSocket, type Carrier } from './socket.js';
import { ID_LENGTH, MAX_DATAGRAM, type StreamLimits } from './terms.js';
import { RetryTokens } from './tokens.js';
import { createUdp, hasRoom } from './udp.js';

export interface AcceptTerms {
  readonly acceptor: QuicAcceptor;
  readonly secrets: Secrets;
  readonly limits: StreamLimits;
  readonly handshakeTimeout: number;
  /** The most handshakes at once. */
  readonly backlog: number;
}

export interface ServerOwner {
  /** Always the newest. */
  terms(): AcceptTerms;
  onAccept(socket: QuicSocket): void;
  onHandshakeFailure(remote: Endpoint, reason: string): void;
}

const LONG_HEADER = 0x80;
/** A smaller datagram gets no answer, so that ours is never the larger. */
const MIN_INITIAL = 1200;

/** By address, the servers that are closed but still have connections, and so still have the address. */
const lingering = new WeakMap<Driver, Map<string, QuicServer>>();

function destinationId(datagram: Buffer): string {
  return (datagram[0] & LONG_HEADER) === 0
    ? datagram.toString('latin1', 1, 1 + ID_LENGTH)
    : datagram.toString('latin1', 6, 6 + (datagram[5] ?? 0));
}

export class QuicServer implements ListeningSocket {
  readonly fd = -1;
  readonly local: Endpoint;
  private readonly place: Place;
  private readonly tokens = new RetryTokens();
  /** By our id for each. */
  private readonly sockets = new Map<string, QuicSocket>();
  private readonly shaking = new Set<QuicSocket>();

  private constructor(
    private readonly driver: Driver,
    private readonly udp: dgram.Socket,
    /** Null while it takes no new connections. */
    private owner: ServerOwner | null,
  ) {
    const { address, port } = udp.address();
    this.place = { host: address, port };
    this.local = ipEndpoint(address, port);
    udp.on('message', (datagram, from) =>
      this.onDatagram(datagram, { host: from.address, port: from.port }),
    );
    udp.on('error', (error) => this.complain(error));
  }

  /** Rejects with an error whose `code` is like "EADDRINUSE". */
  static async listen(driver: Driver, endpoint: Endpoint, owner: ServerOwner): Promise<QuicServer> {
    const old = lingering.get(driver)?.get(formatAddress(endpoint));
    if (old !== undefined) {
      lingering.get(driver)?.delete(formatAddress(endpoint));
      old.owner = owner;
      return old;
    }
    const udp = createUdp(endpoint);
    const listening = once(udp, 'listening');
    try {
      udp.bind({ address: endpoint.host, port: endpoint.port, exclusive: true });
      await listening;
    } catch (error) {
      udp.close();
      throw error;
    }
    return new QuicServer(driver, udp, owner);
  }

  /** Its established connections go on. */
  close(): void {
    const { driver } = this;
    for (const socket of this.shaking) socket.reset();
    this.owner = null;
    const closed = lingering.get(driver) ?? new Map<string, QuicServer>();
    lingering.set(driver, closed.set(formatAddress(this.local), this));
    this.closeIfUnused();
  }

  private closeIfUnused(): void {
    if (this.owner !== null || this.sockets.size > 0) return;
    lingering.get(this.driver)?.delete(formatAddress(this.local));
    this.udp.close();
  }

  private complain(error: unknown): void {
    this.driver.complaints.warn('quic', `${formatAddress(this.local)}: ${messageOf(error)}`);
  }

  private send(datagram: Buffer, { host, port }: Place): void {
    if (hasRoom(this.udp)) this.udp.send(datagram, port, host);
  }

  private onDatagram(datagram: Buffer, from: Place): void {
    if (datagram.length === 0 || from.port === 0) return;
    const known = this.sockets.get(destinationId(datagram));
    if (known !== undefined) return known.takeDatagram(datagram, from, this.place);
    if (this.owner === null || datagram.length < MIN_INITIAL) return;
    let header: Header;
    try {
      header = loadQuiche().Header.fromSlice(datagram, ID_LENGTH);
    } catch {
      return;
    }
    try {
      this.greet(header, from, this.owner)?.takeDatagram(datagram, from, this.place);
    } catch (error) {
      this.complain(error);
    }
  }

  /** Answers a stranger. Returns a connection only for one that has proved its address. */
  private greet(header: Header, from: Place, owner: ServerOwner): QuicSocket | null {
    const quiche = loadQuiche();
    const { ty, version, scid, dcid, token } = header;
    if (ty === quiche.Type.Short || ty === quiche.Type.VersionNegotiation) return null;
    const reply = Buffer.allocUnsafe(MAX_DATAGRAM);
    if (!quiche.versionIsSupported(version)) {
      this.send(reply.subarray(0, quiche.negotiateVersion(scid, dcid, reply)), from);
      return null;
    }
    if (ty !== quiche.Type.Initial) return null;
    const now = this.driver.clock.tick();
    const first = token ? this.tokens.redeem(token, from, dcid, now) : null;
    if (first !== null) return this.accept(dcid, first, from, owner);
    const next = randomBytes(ID_LENGTH);
    const proof = this.tokens.issue(from, dcid, next, now);
    this.send(reply.subarray(0, quiche.retry(scid, dcid, next, proof, version, reply)), from);
    return null;
  }

  private accept(
    id: Uint8Array,
    first: Buffer,
    from: Place,
    owner: ServerOwner,
  ): QuicSocket | null {
    const { driver, shaking } = this;
    const { acceptor, secrets, limits, handshakeTimeout, backlog } = owner.terms();
    if (shaking.size >= backlog) return null;
    let [offer] = acceptor.offers;
    let own: X509Certificate | undefined;
    let trust: Trust | null = null;
    let unfit: string | null = null;
    const open = (): Connection => {
      const config = offer.configs.get(secrets, driver.clock.now, limits);
      trust = trustOf(offer.auth, secrets);
      own = offer.secret === undefined ? undefined : secrets.need(offer.secret).chain[0];
      return loadQuiche().Connection.accept(id, first, this.place, from, config);
    };
    const connection = open();
    const hello = new HelloReader(connection, (sni) => {
      offer = acceptor.choose(sni, secrets);
      if (offer.secret === undefined)
        unfit = sni === '' ? 'the client named no server' : `no certificate is for "${sni}"`;
      return offer === acceptor.offers[0] ? null : open();
    });
    const key = Buffer.from(id).toString('latin1');
    const remote = ipEndpoint(from.host, from.port);
    const timer = driver.clock.after(handshakeTimeout, () => socket.fail('it took too long'));
    const carrier: Carrier = {
      remote,
      local: this.local,
      send: (datagram, to) => this.send(datagram, to),
      onEstablished: (peer) => {
        const reason = offer.refusal(peer);
        if (reason !== null) return socket.fail(reason);
        timer.cancel();
        shaking.delete(socket);
        const sni = socket.connection.serverName()?.toLowerCase() ?? '';
        socket.secure(sni, own, peer, peer !== undefined);
        if (socket.tls !== null) socket.tls.trust = trust;
        owner.onAccept(socket);
      },
      onReleased: (reason) => {
        timer.cancel();
        this.sockets.delete(key);
        if (shaking.delete(socket) && reason !== null)
          owner.onHandshakeFailure(remote, unfit ?? reason);
        this.closeIfUnused();
      },
    };
    const socket = new QuicSocket(driver, connection, carrier, hello);
    this.sockets.set(key, socket);
    shaking.add(socket);
    return socket;
  }
}
