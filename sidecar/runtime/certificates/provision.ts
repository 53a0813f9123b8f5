// What the sidecar gets for a secret by itself, and what those who get it have to work with.
import type { Driver } from '../../net/driver.js';
import type { Secret } from '../../net/tls/secret.js';
import type { Web } from './web.js';

/** A certificate from an ACME authority, in PEM. */
export interface Issued {
  readonly directory: string;
  readonly certificateChain: string;
  readonly privateKey: string;
}

/** It outlives updates of the resource, and goes to the workers with it. */
export interface Provision {
  readonly issued?: Issued;
  /** The answers to the http-01 challenges under way. Each is a token, a dot and a thumbprint. */
  readonly answers?: readonly string[];
  /** In base64. */
  readonly ocspResponse?: string;
}

/** Reads a file that a secret names, if its source may. */
export type ReadFile = (path: string) => Buffer;

/** The surroundings of the work for one secret. */
export interface Post {
  readonly name: string;
  readonly driver: Driver;
  readonly web: Web;
  /** As they are now. */
  secret(): Secret;
  provision(): Provision;
  /** Resolves once every process serves it. */
  provide(change: Provision): Promise<void>;
}
