// A bind's TLS settings as QUIC can have them: its certificates, and the check of the client's.
import type { X509Certificate } from 'node:crypto';
import type { ClientAuth, ListenerTls, TlsOptions } from '../../model/generated/types.js';
import type { FieldPath, Need } from '../../model/resource.js';
import type { TlsAcceptor } from '../tls/acceptor.js';
import { idMismatch } from '../tls/identity.js';
import type { Secrets } from '../tls/secrets.js';
import { checkOptions, Configs, refuseFields, withoutRevocations } from './terms.js';

/** One certificate, and what is asked of the clients that get it. */
export class Offer {
  readonly configs: Configs;

  constructor(
    readonly secret: string | undefined,
    readonly auth: ClientAuth,
  ) {
    const { ca } = auth;
    this.configs = new Configs({ certificate: secret, ca }, 'server', ca !== undefined);
  }

  /** Why a client whose chain the library has accepted must not come in; null if it may. */
  refusal(peer: X509Certificate | undefined): string | null {
    const { ca, allowedIds } = this.auth;
    if (ca === undefined) return null;
    if (peer === undefined) return 'the client has no certificate';
    const mismatch = allowedIds === undefined ? null : idMismatch(peer, allowedIds);
    return mismatch && `the client's certificate is refused: ${mismatch}`;
  }
}

function checkServerOptions(field: FieldPath, options: TlsOptions = {}): void {
  refuseFields(field, options, ['noResumption']);
  checkOptions(field, options);
}

export class QuicAcceptor {
  /** Beyond those that TLS has anyway. */
  readonly needs: Need[] = [];
  readonly offers: readonly Offer[];
  /** With no certificate the handshake fails, by an alert that the client can already read. */
  private readonly none = new Offer(undefined, {});

  /** `field` is where the spec stands in its resource, and `tls` what has been made of it. */
  constructor(
    spec: ListenerTls,
    private readonly tls: TlsAcceptor,
    field: FieldPath,
  ) {
    refuseFields([], spec, ['allowPlaintext', 'generate']);
    checkServerOptions(['options'], spec.options);
    this.offers = (spec.certificates ?? []).map(({ secret, clientAuth, options }, index) => {
      const authField = clientAuth ? ['certificates', index, 'clientAuth'] : ['clientAuth'];
      const auth = clientAuth ?? spec.clientAuth ?? {};
      refuseFields(authField, auth, [
        'optional',
        'allowedNames',
        'crl',
        'extraCa',
        'ignoreErrors',
        'ignoreCaErrors',
        'pins',
        'anyIssuer',
      ]);
      checkServerOptions(['certificates', index, 'options'], options);
      this.needs.push(...withoutRevocations(auth.ca, [...field, ...authField, 'ca']));
      return new Offer(secret, auth);
    });
  }

  choose(sni: string, secrets: Secrets): Offer {
    return this.offers[this.tls.indexFor(sni, secrets)] ?? this.none;
  }
}
