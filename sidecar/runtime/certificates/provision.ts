// What the sidecar gets for a secret by itself, and what those who get it have to work with.
import type { Driver } from '../../net/driver.js';
import type { Secret } from '../../net/tls/secret.js';
import type { Web } from './web.js';

/** It outlives updates of the resource, and goes to the workers with it. A source adds fields of its own. */
export interface Provision {
  /** In base64. */
  readonly ocspResponse?: string;
}

/** Reads a file that a secret names, if its source may. */
export type ReadFile = (path: string) => Buffer;

/** The surroundings of the work for one secret. */
export interface SecretContext<P extends Provision = Provision> {
  readonly name: string;
  readonly driver: Driver;
  readonly web: Web;
  /** As they are now. */
  secret(): Secret;
  provision(): P;
  /** Resolves once every process serves it. */
  provide(change: P): Promise<void>;
}
