// Loads the QUIC library, an optional dependency: the binding to quiche of @matrixai/quic, which does no I/O.
import { createRequire } from 'node:module';

export interface Place {
  readonly host: string;
  readonly port: number;
}

export interface Config {
  setApplicationProtos(names: string[]): void;
  setMaxIdleTimeout(milliseconds: number): void;
  setMaxSendUdpPayloadSize(bytes: number): void;
  setInitialMaxData(bytes: number): void;
  setInitialMaxStreamDataBidiLocal(bytes: number): void;
  setInitialMaxStreamDataBidiRemote(bytes: number): void;
  setInitialMaxStreamDataUni(bytes: number): void;
  setInitialMaxStreamsBidi(count: number): void;
  setInitialMaxStreamsUni(count: number): void;
  setMaxStreamWindow(bytes: number): void;
  setDisableActiveMigration(disabled: boolean): void;
}

interface CloseError {
  readonly isApp: boolean;
  readonly errorCode: number;
}

/** Null means that nothing can be done now. An error's message is like "StreamReset(268)". */
export interface Connection {
  /** It decrypts in place. */
  recv(datagram: Uint8Array, way: { from: Place; to: Place }): number;
  send(into: Uint8Array): [length: number, way: { to: Place }] | null;
  sendAckEliciting(): void;
  timeout(): number | null;
  onTimeout(): void;
  close(isApp: boolean, code: number, reason: Uint8Array): void;
  readable(): Iterable<number>;
  streamReadable(id: number): boolean;
  streamRecv(id: number, into: Uint8Array): [length: number, ends: boolean] | null;
  streamSend(id: number, bytes: Uint8Array, ends: boolean): number | null;
  streamCapacity(id: number): number;
  streamShutdown(id: number, direction: number, code: number): void;
  peerStreamsLeftBidi(): number;
  isEstablished(): boolean;
  isResumed(): boolean;
  isDraining(): boolean;
  isClosed(): boolean;
  isTimedOut(): boolean;
  serverName(): string | null;
  peerCertChain(): Uint8Array[] | null;
  peerError(): CloseError | null;
  localError(): CloseError | null;
  stats(): { peerMaxIdleTimeout: number; peerInitialMaxStreamsUni: number };
}

export interface Header {
  readonly ty: number;
  readonly version: number;
  readonly dcid: Uint8Array;
  readonly scid: Uint8Array;
  readonly token?: Uint8Array;
}

interface Quiche {
  readonly Type: Record<'Initial' | 'Short' | 'VersionNegotiation', number>;
  readonly Shutdown: Record<'Read' | 'Write', number>;
  readonly Header: { fromSlice(datagram: Uint8Array, idLength: number): Header };
  readonly Config: {
    withBoringSslCtx(
      verifies: boolean,
      forgivesChain: boolean,
      ca: Uint8Array | null,
      keys: Uint8Array[] | null,
      chains: Uint8Array[] | null,
    ): Config;
  };
  readonly Connection: {
    connect(sni: string | null, id: Uint8Array, here: Place, there: Place, as: Config): Connection;
    accept(id: Uint8Array, firstId: Uint8Array, here: Place, there: Place, as: Config): Connection;
  };
  versionIsSupported(version: number): boolean;
  negotiateVersion(scid: Uint8Array, dcid: Uint8Array, into: Uint8Array): number;
  retry(
    scid: Uint8Array,
    dcid: Uint8Array,
    nextId: Uint8Array,
    token: Uint8Array,
    version: number,
    into: Uint8Array,
  ): number;
}

const PACKAGE = `@matrixai/quic-${process.platform}-${process.arch}`;
let loaded: Quiche | undefined;

/** Throws an error that says what to install. */
export function loadQuiche(): Quiche {
  try {
    return (loaded ??= createRequire(import.meta.url)(PACKAGE) as Quiche);
  } catch (error) {
    const { code = 'it does not load' } = error as NodeJS.ErrnoException;
    throw new Error(`HTTP/3 needs the optional package ${PACKAGE} (${code}); install it with npm`, {
      cause: error,
    });
  }
}
