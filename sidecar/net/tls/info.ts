// What a finished handshake has settled. It is read at once, as a log asks after the socket has closed.
import type { X509Certificate } from 'node:crypto';
import type { Hello } from './hello.js';
import type { Trust } from './trust.js';
import type { CertificateFault } from './verdict.js';

/** As much of Node's TLSSocket as QUIC can stand in for. */
export interface Negotiated {
  readonly alpnProtocol: string | false | null;
  getProtocol(): string | null;
  isSessionReused(): boolean;
  getFinished(): Buffer | undefined;
  getPeerFinished(): Buffer | undefined;
  getCipher(): { name: string } | undefined;
  getSession?(): Buffer | undefined;
}

/** Takes what a peer sends before its payload, under a protocol that ALPN has chosen. */
export interface Preamble {
  /** It takes no more. */
  readonly done: boolean;
  /** The bytes are borrowed. Returns those that have turned out to be payload. */
  read(bytes: Buffer): Buffer;
  /** The input has ended first. Returns as `read` does. */
  end(): Buffer;
}

export class TlsInfo<Raw extends Negotiated = Negotiated> {
  /** The protocol that ALPN chose, or ''. */
  readonly alpn: string;
  readonly version: string;
  /** As OpenSSL names it. */
  readonly cipher: string;
  readonly resumed: boolean;
  /** For a client's connection: its hello. */
  hello: Hello | null = null;
  /** For a client's connection: the secret that it was served, and a fault that its certificate was let in with. */
  secret: string | undefined = undefined;
  fault: CertificateFault | null = null;
  /** For a client's connection: what its certificate was last judged by. */
  trust: Trust | null = null;
  /** For a resumed session, which brings no chain: certificates among which its issuers may be. */
  knownIssuers: readonly X509Certificate[] | null = null;
  /** The peer, as x-forwarded-client-cert has it, once that has been worked out. */
  description: string | null = null;
  preamble: Preamble | null = null;

  constructor(
    readonly raw: Raw,
    /** The name that the client asked for, or ''. */
    readonly sni: string,
    readonly ownCertificate: X509Certificate | undefined,
    readonly peerCertificate: X509Certificate | undefined,
    /** The peer has a certificate, and it leads to a trusted authority. */
    public verified: boolean,
  ) {
    this.alpn = raw.alpnProtocol || '';
    this.version = raw.getProtocol() ?? '';
    this.resumed = raw.isSessionReused();
    this.cipher = raw.getCipher()?.name ?? '';
  }
}
