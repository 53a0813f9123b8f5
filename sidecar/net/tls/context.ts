// What both sides of TLS make their contexts from, and how they word a failed handshake.
import { constants } from 'node:crypto';
import {
  createSecureContext,
  DEFAULT_CIPHERS,
  type SecureContextOptions,
  type SecureVersion,
} from 'node:tls';
import type { TlsOptions } from '../../model/generated/types.js';
import { FieldError, within, type FieldPath, type Need } from '../../model/resource.js';
import { lacksRoot } from './anchors.js';
import type { Secret } from './secret.js';
import type { Secrets } from './secrets.js';

const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];
/** A context is made anew after this long, and its keys for session tickets with it. */
const CONTEXT_LIFE = 24 * 3_600_000;

export interface Terms extends SecureContextOptions {
  readonly ALPNProtocols: string[] | undefined;
}

function versionOf(field: string, text: string): SecureVersion {
  if (!VERSIONS.includes(text))
    throw new FieldError([field], `must be one of ${VERSIONS.join(', ')}`);
  return text as SecureVersion;
}

/** Throws a FieldError if OpenSSL will not have them. `usualAlpn` is offered unless the options say otherwise. */
export function compileTerms(options: TlsOptions, usualAlpn: readonly string[]): Terms {
  const usual = DEFAULT_CIPHERS.split(':');
  const ciphers = [
    options.cipherSuites ?? usual.filter((name) => name.startsWith('TLS_')),
    options.ciphers ?? usual.filter((name) => !name.startsWith('TLS_')),
  ];
  const alpn = options.noAlpn ? [] : (options.alpn ?? usualAlpn);
  if (alpn.some((name) => !/^[!-~]{1,255}$/.test(name)))
    throw new FieldError(['alpn'], 'a protocol has 1 to 255 printable characters');
  const terms: Terms = {
    minVersion: versionOf(
      'minVersion',
      options.minVersion ??
        (options.maxVersion?.match(/^TLSv1(\.1)?$/) ? options.maxVersion : 'TLSv1.2'),
    ),
    maxVersion: versionOf('maxVersion', options.maxVersion ?? 'TLSv1.3'),
    ciphers: ciphers.flat().join(':'),
    // Without parameters, Node silently leaves the DHE ciphers out.
    dhparam:
      options.dhParameters ??
      (/(^|[:+])k?(DHE|EDH)/.test(options.ciphers ?? '') ? 'auto' : undefined),
    ecdhCurve: options.curves,
    sigalgs: options.signatureAlgorithms,
    honorCipherOrder: options.preferClientCiphers !== true,
    secureOptions:
      constants.SSL_OP_NO_RENEGOTIATION | (options.noResumption ? constants.SSL_OP_NO_TICKET : 0),
    ALPNProtocols: alpn.length > 0 ? [...alpn] : undefined,
  };
  if (VERSIONS.indexOf(terms.minVersion ?? '') > VERSIONS.indexOf(terms.maxVersion ?? ''))
    throw new FieldError(['minVersion'], 'is above max_version');
  if (options.dhParameters?.includes('BEGIN DH PARAMETERS') === false)
    throw new FieldError(['dhParameters'], 'has no PEM Diffie-Hellman parameters');
  if (
    (options.dhParameters ??
      options.ciphers ??
      options.cipherSuites ??
      options.curves ??
      options.signatureAlgorithms) !== undefined
  ) {
    within([], () => createSecureContext({ ...terms, ca: [] }));
  }
  return terms;
}

/** The secrets that one context is made of. */
export interface SecretNames {
  readonly certificate?: string;
  readonly ca?: string;
  readonly crl?: string;
  readonly extraCa?: string;
  readonly ticketKeys?: string;
}

const LACKS = {
  certificate: ({ chain, key }: Secret) =>
    (chain.length === 0 && 'no certificate of its own') || (key === undefined && 'no private key'),
  ticketKeys: (secret: Secret) => secret.ticketKeys.length === 0 && 'no ticket keys',
  ca: (secret: Secret) => secret.authorities.length === 0 && 'no authorities',
  extraCa: (secret: Secret) => secret.authorities.length === 0 && 'no authorities',
  crl: (secret: Secret) => secret.revocations.length === 0 && 'no revocation list',
};

export function secretNeeds(
  names: SecretNames,
  fieldOf: (part: keyof SecretNames) => FieldPath,
): Need[] {
  return (['certificate', 'ca', 'crl', 'extraCa', 'ticketKeys'] as const).flatMap(
    (part): Need[] => {
      const name = names[part];
      const prepare = (secret: Secret): void => {
        const lack = !secret.isAwaited && LACKS[part](secret);
        if (lack) throw new Error(`it has ${lack}`);
      };
      return name === undefined ? [] : [{ kind: 'secret', name, field: fieldOf(part), prepare }];
    },
  );
}

/** Something made of secrets, which is made again when one of those has changed. */
export class FromSecrets<T> {
  private made: { value: T; from: (Secret | undefined)[]; at: number } | null = null;

  constructor(
    private readonly names: SecretNames & { readonly requireRoot?: boolean },
    private readonly make: (
      material: SecureContextOptions,
      own: Secret | undefined,
      tickets: Secret | undefined,
    ) => T,
    /** In place of the secret that `names.certificate` names. */
    private readonly own?: Secret,
  ) {}

  /** Throws if a secret is missing. */
  get(secrets: Secrets, now: number): T {
    const { names, made } = this;
    const from = [names.certificate, names.ca, names.crl, names.extraCa, names.ticketKeys].map(
      (name) => (name === undefined ? undefined : secrets.need(name)),
    );
    if (made?.from.every((secret, index) => secret === from[index]) && now - made.at < CONTEXT_LIFE)
      return made.value;
    const [named, trust, revoked = trust, extra, tickets] = from;
    const own = this.own ?? named;
    const authorities = trust?.authorities.concat(extra?.authorities ?? []);
    const value = this.make(
      {
        cert: own?.sentChain.join(''),
        key: own?.key,
        ca: authorities?.map(String),
        allowPartialTrustChain: !names.requireRoot && lacksRoot(authorities ?? []),
        crl: revoked?.revocations.length ? [...revoked.revocations] : undefined,
      },
      own,
      tickets,
    );
    this.made = { value, from, at: now };
    return value;
  }
}

/** A few words for a log, in place of OpenSSL's line with its addresses and file names. */
export function describeTlsError(error: Error): string {
  const { reason, code } = error as { reason?: string; code?: string };
  const text = reason ?? /:SSL routines:[^:]*:([^:]+)/.exec(error.message)?.[1] ?? error.message;
  return code === undefined || reason !== undefined || text.includes(code)
    ? text
    : `${text} (${code})`;
}
