// One connection of a check, and what has come back on it: bytes, or an HTTP response.
import { messageOf } from '../../base/diagnostics.js';
import type { Failure } from '../../http/failure.js';
import type { Headers } from '../../http/headers.js';
import type { RequestHead, ResponseHead } from '../../http/message.js';
import type { Upstream, UpstreamConnection, UpstreamEvents, UpstreamHost } from '../../http/mux.js';
import { writeProxyText } from '../../net/proxy-protocol.js';
import { NO_HANDLER, type Socket } from '../../net/socket.js';
import type { TlsConnector } from '../../net/tls/connector.js';
import type { TlsHandshake } from '../../net/tls/socket.js';
import type { Cluster } from '../cluster.js';
import { Link, type LinkEvents } from '../link.js';
import { namesOf, openMux, protocolOn } from '../muxes.js';
import type { Target } from '../target.js';
import { USUAL_LEG, type Transport } from '../transport.js';
import type { Verdict } from './settings.js';

/** A check sees this much of a reply, or of a response's body. */
export const MAX_REPLY_BYTES = 16_384;
export const NO_BYTES = Buffer.alloc(0);

export interface ConnectionPlan {
  readonly target: Target;
  readonly transport: Transport;
  readonly http: boolean;
  readonly sni: string;
  /** In place of what the transport offers. */
  readonly alpn: readonly string[] | undefined;
  /** Close in order, even if nothing was said. */
  readonly linger: boolean;
  readonly likeHaproxy: boolean;
  /** A connection that is borrowed from the pool, in place of a new one. */
  readonly idle: UpstreamConnection | undefined;
}

export class CheckConnection implements LinkEvents, UpstreamEvents {
  stage: 'connecting' | 'handshake' | 'preface' | 'open' = 'connecting';
  socket: Socket | null = null;
  bytes: Buffer = NO_BYTES;
  response: ResponseHead | null = null;
  trailers: Headers | null = null;
  /** Why nothing more can be done with it. */
  fault: Verdict | null = null;
  private ended = false;
  private silent = true;
  private closed = false;
  private announcesKeepAlive = false;
  private readonly link: Link;
  private handshake: TlsHandshake | null = null;
  private mux: UpstreamConnection | null = null;
  private stream: Upstream | null = null;

  constructor(
    private readonly cluster: Cluster,
    readonly plan: ConnectionPlan,
    private readonly onProgress: () => void,
  ) {
    const { driver, secrets } = cluster;
    // TLS is added here rather than by the link, as a check tells the two layers apart and has its own ALPN.
    const transport = plan.transport.tls ? { ...plan.transport, tls: null } : plan.transport;
    const leg = transport.quic ? { ...USUAL_LEG, sni: plan.sni } : USUAL_LEG;
    const limits = cluster.settings.http2;
    this.link = new Link(
      { driver, secrets, target: plan.target, transport, leg, opaque: true, limits },
      this,
    );
    if (plan.idle === undefined) {
      this.link.start();
    } else {
      this.mux = plan.idle;
      this.socket = plan.idle.socket;
      this.stage = 'open';
    }
  }

  /** Nothing will be added to `bytes`. */
  get complete(): boolean {
    return this.ended || this.bytes.length === MAX_REPLY_BYTES;
  }

  /** What came before is forgotten, so that the next rule sees the answer alone. */
  write(bytes: Buffer): void {
    this.bytes = NO_BYTES;
    this.silent = false;
    this.socket?.write(bytes, 0, bytes.length);
    this.socket?.resume();
  }

  /** `keepAlive` leaves out that the connection will be closed. */
  request(head: RequestHead, body: Buffer, keepAlive = false): void {
    if (this.mux === null || this.stream !== null)
      throw new Error('each request needs a connection of its own');
    this.silent = false;
    this.announcesKeepAlive = keepAlive;
    head.bodyLength = body.length;
    this.stream = this.mux.open(this);
    this.stream.sendHead(head);
    if (body.length > 0) this.stream.data(body, 0, body.length);
    this.stream.end(null);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    if (this.plan.idle !== undefined) return this.giveBack();
    this.link.cancel();
    this.handshake?.cancel();
    if (this.ended) this.stream?.release();
    else if (this.mux?.multiplexed) this.stream?.abort();
    this.mux?.close();
    // A reset leaves nothing in TIME_WAIT, which counts with thousands of servers.
    if (this.silent && !this.plan.linger && this.mux === null) this.socket?.reset();
    else this.socket?.close();
  }

  onLinked(socket: Socket): void {
    const { tls, quic, proxyHeader } = this.plan.transport;
    let prefix = proxyHeader?.(null) ?? null;
    if (this.plan.likeHaproxy && prefix?.includes('PROXY'))
      prefix = writeProxyText({ source: socket.local, destination: socket.remote, tlvs: [] });
    this.socket = socket;
    this.silent = tls === null && prefix === null;
    if (quic !== null) return this.begin(socket);
    if (tls !== null) return this.shakeHands(socket, tls, prefix);
    if (prefix !== null) socket.write(prefix, 0, prefix.length);
    this.begin(socket);
  }

  onLinkFailure({ kind, detail }: Failure): void {
    this.fail({ status: kind === 'tls_failed' ? 'L6RSP' : 'L4CON', description: detail });
  }

  onServerHead(head: ResponseHead): void {
    this.response ??= head;
    this.ended = head.tunnel;
    // Only a connection whose response has been read can go back to the pool.
    if (this.plan.idle !== undefined && !head.tunnel) return;
    // A response with no body ends at once, and its connection can then close in order.
    if (head.bodyLength !== 0 || head.tunnel) this.onProgress();
  }

  onServerData(buffer: Buffer, start: number, end: number): void {
    const room = MAX_REPLY_BYTES - this.bytes.length;
    if (room === 0) return this.socket?.pause();
    this.bytes = Buffer.concat([this.bytes, buffer.subarray(start, Math.min(end, start + room))]);
    if (this.plan.idle === undefined || this.complete) this.onProgress();
  }

  onServerEnd(trailers: Headers | null): void {
    this.trailers = trailers;
    this.ended = true;
    this.onProgress();
  }

  onServerFailure({ detail }: Failure): void {
    this.stream = null;
    if (this.plan.likeHaproxy && this.response !== null) return this.onServerEnd(null);
    this.fail({ status: /^E[A-Z]+$/.test(detail) ? 'L4CON' : 'L7RSP', description: detail });
  }

  onServerInterim(head: ResponseHead): void {
    if (!this.plan.likeHaproxy) return;
    this.response ??= head;
    this.onProgress();
  }

  onServerBlocked(): void {}

  onServerDrain(): void {}

  private giveBack(): void {
    if (this.ended) this.stream?.release();
    else if (this.stream !== null) this.stream.abort();
    else this.mux?.close();
  }

  /** Undefined leaves the connector's own offer. */
  private alpnFor(tls: TlsConnector): readonly string[] | undefined {
    const { alpn, http, transport } = this.plan;
    if (alpn !== undefined) return alpn;
    if (tls.namesProtocols) return undefined;
    if (!http) return [];
    return transport.protocol && [namesOf(transport.protocol).alpn];
  }

  private shakeHands(socket: Socket, tls: TlsConnector, prefix: Buffer | null): void {
    const { target, sni } = this.plan;
    const alpn = this.alpnFor(tls);
    const onFailure = (description: string): void => this.fail({ status: 'L6RSP', description });
    this.stage = 'handshake';
    try {
      this.handshake = tls.connect(
        socket,
        { sni, host: target.address.host, alpn, prefix, slot: target },
        this.cluster.secrets,
        {
          onSecure: (secure) => {
            this.handshake = null;
            this.socket = secure;
            secure.guard(() => this.begin(secure));
          },
          onHandshakeFailure: onFailure,
        },
      );
    } catch (error) {
      onFailure(messageOf(error));
    }
  }

  private begin(socket: Socket): void {
    socket.resume();
    if (this.plan.http) return this.speakHttp(socket);
    socket.handler = {
      ...NO_HANDLER,
      onData: (buffer, start, end) => this.onServerData(buffer, start, end),
      onEnd: () => this.onServerEnd(null),
      onError: (code) => {
        // A server that resets after its reply has still replied.
        if (this.bytes.length > 0) this.onServerEnd(null);
        else this.fail({ status: 'L4CON', description: code });
      },
    };
    this.becomeOpen();
  }

  private speakHttp(socket: Socket): void {
    const { settings } = this.cluster;
    const { transport } = this.plan;
    const announces = (): boolean => this.announcesKeepAlive;
    const host: UpstreamHost = {
      get pretendsKeepAlive() {
        return announces();
      },
      http2: settings.http2,
      responseLimits: settings.responseLimits,
      takesAnyUpgrade: this.plan.likeHaproxy,
      headerCase: settings.headerCase,
      defaultScheme: transport.scheme,
      maxReuse: 0,
      onIdle: () => 0,
      onClosed() {},
    };
    const protocol = protocolOn(socket, transport, transport.protocol);
    const plan = { socket, host, reusable: false, checked: settings };
    this.mux = openMux(protocol, plan, (problem) => {
      if (problem === null) return this.becomeOpen();
      this.fail({ status: 'L7RSP', description: `no ${namesOf(protocol).title}: ${problem}` });
    });
    if (!this.mux.multiplexed) return this.becomeOpen();
    if (!this.plan.likeHaproxy) return;
    this.stage = 'preface';
    this.onProgress();
  }

  private becomeOpen(): void {
    this.stage = 'open';
    this.onProgress();
  }

  private fail(fault: Verdict): void {
    if (this.closed) return;
    this.fault = fault;
    this.onProgress();
  }
}
