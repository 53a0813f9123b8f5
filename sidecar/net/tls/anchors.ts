// Lets an authority that is not a root end a chain.
import type { X509Certificate } from 'node:crypto';
import type tls from 'node:tls';

interface ServerInternals {
  readonly _sharedCreds: { readonly context: { setAllowPartialTrustChain(): void } };
}

/**
 * Whether one of them is given without its issuer. Only then are partial chains allowed, for OpenSSL
 * would stop at the first trusted certificate, and could not check the revocation lists above it.
 */
export function lacksRoot(authorities: readonly X509Certificate[]): boolean {
  return authorities.some(
    (one) => one.subject !== one.issuer && !authorities.some((other) => one.checkIssued(other)),
  );
}

/** Node's servers do not pass the option `allowPartialTrustChain` on to their context. */
export function allowPartialChains(server: tls.Server): void {
  (server as unknown as ServerInternals)._sharedCreds.context.setAllowPartialTrustChain();
}
