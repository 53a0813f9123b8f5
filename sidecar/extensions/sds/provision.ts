// What a secret discovery service provides a secret with.
import type { Sds } from '../../model/generated/types.js';
import type { SecretParts } from '../../net/tls/secret.js';
import type { Provision } from '../../runtime/certificates/provision.js';

export interface SdsProvision extends Provision {
  /** It is of no use to a version of the secret that asks for something else, which has another stamp. */
  readonly fetched?: { readonly stamp: string; readonly parts: SecretParts };
}

export function stampOf({ socket, certificate, trust }: Sds): string {
  return JSON.stringify([socket, certificate, trust]);
}
