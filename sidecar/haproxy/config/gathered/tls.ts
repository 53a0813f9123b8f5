// What the TLS keywords and options gather.
import type {
  ListenerTls,
  Ocsp,
  Secret,
  ServerTls,
  TlsOptions,
} from '../../../model/generated/types.js';
import type { Placed } from './placed.js';

/** What a line has said so far. It is laid over what the line inherits. */
export interface Terms extends TlsOptions {
  /** The versions that `no-tlsv*` has taken out. */
  without?: string[];
  /** It counts only where `curves` is not given. */
  ecdhe?: string;
  verify?: 'none' | 'optional' | 'required';
  ca?: string;
  crl?: string;
  extraCa?: string;
  ignoreErrors?: string[];
  ignoreCaErrors?: boolean;
  /** Without `alpn` beside it, it takes the usual offer away. */
  npn?: boolean;
  securityLevel?: number;
}

export interface ListEntry {
  readonly secret: string;
  readonly terms?: Terms;
  /** The options as they were written, for the CLI to show. */
  readonly text?: string;
  readonly filters?: readonly string[];
  /** From `default-crt`. */
  readonly isDefault?: boolean;
  readonly line?: number;
}

export interface BindTerms extends Terms {
  ssl?: boolean;
  strictSni?: boolean;
  generates?: boolean;
  /** The file of the authority that signs what is generated. */
  signer?: string;
  signerPassphrase?: string;
  /** The name of their secret. */
  ticketKeys?: string;
  /** A string names a list, which the CLI may edit. */
  entries?: (ListEntry | string)[];
}

/** A bind, by its place in its listener, that takes certificates from a list. */
export interface ListUser {
  readonly list: string;
  readonly listener: string;
  readonly bind: number;
  /** From the lists as they are now. */
  makeTls(): ListenerTls | undefined;
}

export interface GlobalTls {
  /** What every `bind` and every `server` starts from. */
  readonly bind: BindTerms;
  readonly server: Terms;
  crtBase?: string;
  keyBase?: string;
  caBase?: string;
  /** The kinds of file that are looked for beside a certificate. */
  extraFiles: readonly string[];
  /** The key of "a.crt" is "a.key". */
  dropsEnding: boolean;
  /** What every certificate starts from. */
  readonly ocsp: Ocsp;
  ocspDisabled?: boolean;
  httpClientCa?: string;
  issuersFolder?: string;
  omitsRoot?: boolean;
  sessionCacheSize: number;
  sessionLifetime?: number;
  generatedCacheSize?: number;
  readonly secrets: Map<string, Placed<Secret>>;
  /** Each crt-list and folder by its path, and a frontend's `ssl-f-use` lines by "@" and its name. */
  readonly lists: Map<string, ListEntry[]>;
  readonly listUsers: ListUser[];
  /** The servers that have `no-ssl`, each with what `set server ssl on` would give it. */
  readonly turnedOff: Map<string, ServerTls | undefined>;
  /** For a line that comes from the CLI: the secrets in force. */
  readonly running?: ReadonlyMap<string, unknown>;
}
