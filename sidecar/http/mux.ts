// The contract between a mux, which owns a connection and speaks its protocol, and a stream.
//
// A stream sees heads, data and ends. In a TCP session, and in a tunnel once its response head has
// passed, data is opaque and an end is a half-close. After `release` or `abort`, and after reporting
// a server's failure, a mux calls the stream no more.
import type { HaproxyHttp, Protocol } from '../model/generated/types.js';
import type { Socket } from '../net/socket.js';
import type { Failure } from './failure.js';
import type { Headers } from './headers.js';
import type { Session } from './session.js';
import type { RequestHead, ResponseHead } from './message.js';

/** Takes one message's payload. The bytes are borrowed: whoever keeps them copies them. */
export interface BodySink {
  data(buffer: Buffer, start: number, end: number): void;
  end(trailers: Headers | null): void;
}

/** One end of a stream. What is given to it as a sink goes to the peer. */
interface StreamEnd extends BodySink {
  /** Payload goes straight to a socket that can splice. */
  readonly splices?: boolean;
  /** Asks for no more data. The rest of the current read may still come. */
  pause(): void;
  resume(): void;
  /** How long the peer may be silent while it is the one being waited for. */
  setTimeout(milliseconds: number): void;
  /** The stream is over. The mux keeps the connection if its protocol allows. */
  release(): void;
  /** Ends the stream so that the peer cannot take it for complete. */
  abort(): void;
}

/** The client's end of a stream. */
export interface Downstream extends StreamEnd {
  readonly session: Session;
  readonly startedAt: number;
  readonly bytesReceived: number;
  readonly bytesSent: number;
  /** The client has a whole response by its length, and can be told of no end and no trailers. */
  readonly satisfied?: boolean;
  /** Why this response cannot be given to this client; null if it can. */
  refusal?(head: ResponseHead): string | null;
  /** Ends this TCP session, and has HTTP spoken on its connection, starting with these bytes. */
  switchToHttp?(protocol: Protocol | undefined, bytes: Buffer): void;
  /** Has the client's connection end once its streams have. */
  drain?(): void;
  sendInterim(head: ResponseHead): void;
  sendHead(head: ResponseHead): void;
}

export interface DownstreamEvents {
  /** The mux now knows this stream, so the stream may act. */
  onStart(): void;
  onClientData(buffer: Buffer, start: number, end: number): void;
  /** Nothing looks at the client's payload on its way to an end that `splices`. */
  readonly splicesRequest: boolean;
  onClientEnd(trailers: Headers | null): void;
  /** After a whole request, the client has closed its side. It may still be reading. */
  onClientShutdown(): void;
  /** The client has heard nothing for a while, and asks whether its connection still works. */
  onClientPing?(): void;
  onClientBlocked(): void;
  onClientDrain(): void;
  /** The stream must end now: with the failure's response, if that has one, or by `abort`. */
  onClientFailure(failure: Failure): void;
}

export interface HeadLimits {
  readonly maxHeadBytes: number;
  readonly maxHeaders: number;
  /** A request target may have "#" and bytes above 127. */
  readonly unsafeTargets?: boolean;
  /** A request may lack Host, and have several spaces between the parts of its first line. */
  readonly lenient?: boolean;
  /** A field's value may go on in the next line. */
  readonly unfolds?: boolean;
  readonly headerCase?: HeaderCase;
  readonly asHaproxy?: HaproxyHttp;
}

export const RESPONSE_LIMITS: HeadLimits = {
  maxHeadBytes: 256 * 1024,
  maxHeaders: 1024,
  unfolds: true,
};

export interface Http2Settings {
  readonly maxStreams: number;
  readonly streamWindow: number;
  readonly maxGlitches: number;
  readonly pingInterval: number;
}

/** How to spell field names in HTTP/1, by their lower-case form. */
export type HeaderCase = {
  get(name: string): string | undefined;
  /** The spellings that are received here are passed on. */
  readonly keeps?: boolean;
} | null;

/** A listener's settings for its muxes. Times are in milliseconds, or Infinity. */
export interface DownstreamSettings extends HeadLimits {
  readonly clientTimeout: number;
  readonly requestTimeout: number;
  readonly keepAliveTimeout: number;
  readonly maxRequests: number;
  readonly keepIdleOnDrain?: boolean;
  /** HTTP/1 carries no trailers, in either direction. */
  readonly dropsTrailers?: boolean;
  /** An absolute target replaces Host. */
  readonly hostFromTarget?: boolean;
  readonly http2: Http2Settings;
  readonly headerCase: HeaderCase;
}

/** What a client's connection belongs to. */
export interface DownstreamHost {
  /** Always the newest. */
  readonly settings: DownstreamSettings;
  /** `request` is null for a TCP session, and for a request that failed before it had a head. */
  openStream(downstream: Downstream, request: RequestHead | null, tcp: boolean): DownstreamEvents;
  /** Puts another mux in this one's place, which is to read these bytes first. */
  replace(connection: DownstreamConnection, protocol: Protocol | undefined, bytes: Buffer): void;
  onClosed(connection: DownstreamConnection): void;
}

export interface DownstreamConnection {
  readonly session: Session;
  /** Those in flight. */
  readonly streams: readonly DownstreamEvents[];
  /** It has yet to deliver responses of streams that are over, which `kill` would lose. */
  readonly delivering?: boolean;
  /** Begins reading. It may close at once. */
  start(): void;
  /** Takes no further request once it can stop without failing one. */
  drain(): void;
  /** Ends the connection and its streams now. */
  kill(failure: Failure): void;
}

/** The server's end of an attempt. */
export interface Upstream extends StreamEnd {
  /** Heads and framing included. They need not start at 0. */
  readonly bytesSent?: number;
  readonly bytesReceived?: number;
  sendHead(head: RequestHead): void;
  /** After a whole request: tells the server that the client has closed its side. */
  shutdown(): void;
}

/** Code of the sidecar's own that answers in the place of a server. It is given the request's payload. */
export type Applet = Pick<StreamEnd, 'data' | 'end' | 'pause' | 'resume'>;

export interface UpstreamEvents {
  onServerInterim(head: ResponseHead): void;
  onServerHead(head: ResponseHead): void;
  onServerData(buffer: Buffer, start: number, end: number): void;
  /** As `splicesRequest`. */
  readonly splicesResponse?: boolean;
  onServerEnd(trailers: Headers | null): void;
  onServerBlocked(): void;
  onServerDrain(): void;
  onServerFailure(failure: Failure): void;
}

/** What a server's connection belongs to. */
export interface UpstreamHost {
  readonly http2: Http2Settings;
  /** For a request that has no scheme of its own. */
  readonly defaultScheme: string;
  readonly maxReuse: number;
  /** A server is not told that its connection will be closed. */
  readonly pretendsKeepAlive?: boolean;
  /** A 101 is a response like any other, asked for or not. */
  readonly takesAnyUpgrade?: boolean;
  /** HTTP/1 carries no trailers, in either direction. */
  readonly dropsTrailers?: boolean;
  readonly headerCase: HeaderCase;
  /** In place of RESPONSE_LIMITS. */
  readonly responseLimits?: HeadLimits;
  /** Offers a connection for later requests. Returns how long it may stay idle; 0 closes it. */
  onIdle(connection: UpstreamConnection): number;
  onClosed(connection: UpstreamConnection): void;
}

export interface UpstreamConnection {
  readonly socket: Socket;
  host: UpstreamHost;
  /** It carries several streams at once. */
  readonly multiplexed: boolean;
  /** It has room for another stream. */
  readonly available: boolean;
  /** How many streams it has been given. */
  readonly uses: number;
  open(events: UpstreamEvents): Upstream;
  /** Unless the server has spoken since that time: asks for a sign of life, and is not available until one comes. */
  probe?(since: number): void;
  /** When it sent the probe that is still unanswered; otherwise Infinity. */
  readonly probedAt?: number;
  /** Closes it once it is idle. */
  close(): void;
}
