// What OpenSSL says of a failed handshake, in the one-line form that log parsers know.

export interface TlsFault {
  readonly openSslError?: string;
  /** What is wrong with the peer's certificate, if that is why it was refused. */
  readonly certificateFault?: { readonly code: number; readonly depth: number } | null;
}

// These are found by our own code, before or after OpenSSL's turn.
export const HTTP_REQUEST = 'error:0A00009C:SSL routines::http request';
export const WRONG_VERSION = 'error:0A00010B:SSL routines::wrong version number';
export const NO_CERTIFICATE = 'error:0A0000C7:SSL routines::peer did not return a certificate';
export const NOT_VERIFIED = 'error:0A000086:SSL routines::certificate verify failed';

/** How the reason for refusing a server's certificate goes on, when its name is at fault. */
export const NOT_FOR_NAME = 'it is not for';
export const ASKED_FOR = 'which was asked for';

export function openSslErrorOf({ message }: Error): string | undefined {
  const [, code, reason] = /error:([\dA-F]{8}):SSL routines:[^:]*:([^:\n]+)/.exec(message) ?? [];
  return code && `error:${code}:SSL routines::${reason}`;
}
