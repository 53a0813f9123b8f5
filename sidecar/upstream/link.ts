// Makes one socket to a server ready to speak on: resolves, connects, and goes through SOCKS4, PROXY and TLS.
import { messageOf } from '../base/diagnostics.js';
import { Failure, type FailureKind } from '../http/failure.js';
import type { Endpoint } from '../net/address.js';
import type { ConnectOptions, Driver } from '../net/driver.js';
import { Ip } from '../net/ip.js';
import type { QuicConnector } from '../net/quic/connector.js';
import type { StreamLimits } from '../net/quic/terms.js';
import { rawOptions } from '../net/socket-options.js';
import { NO_HANDLER, type Socket } from '../net/socket.js';
import type { TlsConnector } from '../net/tls/connector.js';
import type { Secrets } from '../net/tls/secrets.js';
import type { TlsHandshake } from '../net/tls/socket.js';
import { HTTP_VERSIONS, namesOf } from './muxes.js';
import type { Target } from './target.js';
import type { Leg, Transport } from './transport.js';

const SOCKS_REPLY_SIZE = 8;
const SOCKS_GRANTED = 0x5a;

let sourceTurn = 0;

function sourceOf({ source, lastSourcePort }: Transport): Endpoint | null {
  if (source === null || lastSourcePort <= source.port) return source;
  return { ...source, port: source.port + (sourceTurn++ % (lastSourcePort - source.port + 1)) };
}

function isHttpAlpn(name: string): boolean {
  return Object.values(HTTP_VERSIONS).some(({ alpn }) => alpn === name);
}

/** Neither is called from within `start`, nor after `cancel`. The socket may be paused. */
export interface LinkEvents {
  onLinked(socket: Socket): void;
  onLinkFailure(failure: Failure): void;
}

export interface LinkPlan {
  readonly driver: Driver;
  readonly secrets: Secrets;
  readonly target: Target;
  readonly transport: Transport;
  readonly leg: Leg;
  /** What will be spoken is not HTTP, as far as we know. */
  readonly opaque: boolean;
  /** QUIC must state these in its handshake. */
  readonly limits: StreamLimits;
}

/** It has no timeout of its own. */
export class Link {
  /** What it is waiting for, in words. */
  stage = 'an answer from DNS';
  private socket: Socket | null = null;
  /** The endpoint that has yet to answer. */
  private trying: Endpoint | null = null;
  private handshake: TlsHandshake | null = null;

  constructor(
    private readonly plan: LinkPlan,
    private readonly events: LinkEvents,
  ) {}

  get shakingHands(): boolean {
    return this.handshake !== null;
  }

  start(): void {
    const { leg, target } = this.plan;
    if (leg.destination === null) target.resolve(this.onResolved);
    else this.connect([leg.destination]);
  }

  cancel(): void {
    this.plan.target.cancel(this.onResolved);
    if (this.trying !== null) this.plan.target.avoid(this.trying);
    this.trying = null;
    this.handshake?.cancel();
    this.handshake = null;
    this.socket?.reset();
  }

  private readonly onResolved = (): void => {
    const { endpoints, error } = this.plan.target;
    if (endpoints.length === 0) this.fail('connect_failed', error);
    else this.connect(endpoints);
  };

  private connect([endpoint, ...others]: readonly Endpoint[]): void {
    const { driver, transport } = this.plan;
    this.trying = endpoint;
    if (transport.quic !== null) return this.connectQuic(transport.quic, endpoint, others);
    const first = transport.socks4 ?? endpoint;
    const onConnect = (): void => {
      this.onReached(endpoint);
      if (transport.socks4 === null) this.secure(socket);
      else this.askSocks(socket, endpoint);
    };
    const onError = (code: string): void =>
      others.length > 0 ? this.connect(others) : this.fail('connect_failed', code);
    const socket = driver.connect(
      first,
      { ...NO_HANDLER, onConnect, onError },
      this.connectOptions(first),
    );
    this.socket = socket;
    this.stage = 'a connection';
    driver.dials?.add(socket, this, first);
  }

  private connectQuic(quic: QuicConnector, endpoint: Endpoint, others: readonly Endpoint[]): void {
    const { driver, secrets, target, transport, leg, limits } = this.plan;
    const { host } = leg.destination ?? target.address;
    this.stage = 'the QUIC handshake';
    this.handshake = quic.connect(
      { driver, secrets, endpoint, source: transport.source, sni: this.sni, host, limits },
      {
        onSecure: (socket) => {
          this.handshake = null;
          this.onReached(endpoint);
          this.events.onLinked(socket);
        },
        onFailure: (kind, reason) =>
          kind === 'connect_failed' && others.length > 0
            ? this.connect(others)
            : this.fail(kind, reason),
      },
    );
  }

  private onReached(endpoint: Endpoint): void {
    this.trying = null;
    this.plan.target.prefer(endpoint);
  }

  private get sni(): string {
    const { leg, target, transport } = this.plan;
    if (leg.sni !== null) return leg.sni;
    if (typeof transport.sni === 'string') return transport.sni;
    const { family, host } = leg.destination ?? target.address;
    return family === 'name' ? host : '';
  }

  private connectOptions(endpoint: Endpoint): ConnectOptions | undefined {
    const { transport, leg } = this.plan;
    const { socket } = transport;
    const ofFamily = endpoint.family === 'ipv6' ? transport.ipv6Source : null;
    const source = leg.source ?? ofFamily ?? sourceOf(transport);
    if (source === null && socket === null && leg.options.length === 0) return undefined;
    const configured = socket === null ? [] : rawOptions(socket, endpoint, false);
    return { source, options: [...configured, ...leg.options] };
  }

  private askSocks(socket: Socket, { family, host, port }: Endpoint): void {
    if (family !== 'ipv4')
      return this.fail('connect_failed', 'SOCKS4 can reach only IPv4 addresses');
    const request = Buffer.concat([
      Buffer.of(4, 1, port >> 8, port),
      new Ip(host).bytes,
      Buffer.from('pillion\0'),
    ]);
    const reply: number[] = [];
    const onData = (buffer: Buffer, start: number, end: number): void => {
      const next = Math.min(end, start + SOCKS_REPLY_SIZE - reply.length);
      reply.push(...buffer.subarray(start, next));
      if (reply.length < SOCKS_REPLY_SIZE) return;
      if (reply[1] !== SOCKS_GRANTED)
        return this.fail('connect_failed', `the SOCKS4 proxy refused, with code ${reply[1]}`);
      socket.pushBack(buffer.subarray(next, end));
      this.secure(socket);
    };
    const onError = (code = 'closed'): void =>
      this.fail('connect_failed', `the SOCKS4 proxy: ${code}`);
    this.stage = 'the SOCKS4 proxy';
    socket.handler = { ...NO_HANDLER, onData, onEnd: onError, onError };
    socket.write(request, 0, request.length);
  }

  private secure(socket: Socket): void {
    const { tls } = this.plan.transport;
    const { prefix } = this.plan.leg;
    if (tls !== null) return this.shakeHands(socket, tls);
    if (prefix !== null) socket.write(prefix, 0, prefix.length);
    this.socket = null;
    this.events.onLinked(socket);
  }

  /** Undefined leaves the connector's own offer. */
  private alpnFor(tls: TlsConnector): readonly string[] | undefined {
    const { opaque, leg, transport } = this.plan;
    if (opaque && !tls.namesProtocols) return [];
    const protocol = leg.protocol ?? transport.protocol;
    const offer = protocol === 'http1' ? leg.offers?.http1 : leg.offers?.http2;
    if (offer !== undefined) return offer;
    const own = tls.terms.ALPNProtocols;
    if (leg.protocol === undefined || !own?.some(isHttpAlpn)) return undefined;
    return [namesOf(leg.protocol).alpn];
  }

  private shakeHands(socket: Socket, tls: TlsConnector): void {
    const { leg, target, secrets } = this.plan;
    const { host } = leg.destination ?? target.address;
    const { sni } = this;
    const alpn = this.alpnFor(tls);
    this.stage = 'the TLS handshake';
    try {
      this.handshake = tls.connect(
        socket,
        { sni, host, alpn, prefix: leg.prefix, slot: target },
        secrets,
        {
          onSecure: (secure) => {
            this.handshake = null;
            secure.guard(() => this.events.onLinked(secure));
          },
          onHandshakeFailure: (reason) => this.fail('tls_failed', reason),
        },
      );
    } catch (error) {
      this.fail('tls_failed', messageOf(error));
    }
  }

  private fail(kind: FailureKind, detail: string): void {
    this.cancel();
    this.events.onLinkFailure(new Failure(kind, detail, 'unsent'));
  }
}
