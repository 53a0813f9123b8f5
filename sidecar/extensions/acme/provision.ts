// What ACME provides a secret with.
import type { Provision, SecretContext } from '../../runtime/certificates/provision.js';

/** A certificate from an authority, in PEM. */
export interface Issued {
  readonly directory: string;
  readonly certificateChain: string;
  readonly privateKey: string;
}

export interface AcmeProvision extends Provision {
  readonly issued?: Issued;
  /** The answers to the http-01 challenges under way. Each is a token, a dot and a thumbprint. */
  readonly answers?: readonly string[];
}

export type AcmeContext = SecretContext<AcmeProvision>;
