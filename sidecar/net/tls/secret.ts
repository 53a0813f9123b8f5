// A certificate with its key, and authorities to trust, checked and ready for contexts to be made of them.
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { messageOf } from '../../base/diagnostics.js';
import { loadPart } from '../../base/load.js';
import type { TokenUse } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { readBundleMap } from './bundle-map.js';
import { alternativeNames, commonName } from './identity.js';
import type { Staple } from './ocsp.js';
import { pemBlocks } from './pem.js';
import { pathOf } from './trust.js';

/** Certificates, keys and lists are in PEM. */
export interface SecretParts {
  readonly certificateChain?: string;
  readonly privateKey?: string;
  readonly trustedCa?: string;
  readonly crl?: string;
  readonly bundleMap?: string;
  readonly issuers?: string;
  readonly ticketKeys?: string;
  readonly keyPassphrase?: string;
  readonly omitRoot?: boolean;
  readonly jwt?: TokenUse;
  readonly trustDomains?: readonly { readonly name?: string; readonly trustedCa?: string }[];
}

function certificatesOf(field: keyof SecretParts, pem: string | undefined): X509Certificate[] {
  const found = pemBlocks(pem, 'CERTIFICATE');
  if (pem !== undefined && found.length === 0)
    throw new FieldError([field], 'has no PEM certificate');
  return within([field], () => found.map((block) => new X509Certificate(block)));
}

type Domains = ReadonlyMap<string, readonly X509Certificate[]>;

function domainsOf({ bundleMap, trustDomains, trustedCa }: SecretParts): Domains | null {
  if (trustDomains !== undefined && (trustedCa ?? bundleMap) !== undefined)
    throw new FieldError(['trustDomains'], 'cannot be given beside other authorities');
  if (bundleMap !== undefined) return within(['bundleMap'], () => readBundleMap(bundleMap));
  if (trustDomains === undefined) return null;
  const domains = new Map<string, X509Certificate[]>();
  for (const [index, { name = '', trustedCa: pem = '' }] of trustDomains.entries()) {
    const field = ['trustDomains', index];
    if (!/^[^/\s]+$/.test(name))
      throw new FieldError([...field, 'name'], 'must be a name like example.org');
    if (domains.has(name)) throw new FieldError([...field, 'name'], 'is given twice');
    domains.set(
      name,
      within(field, () => certificatesOf('trustedCa', pem)),
    );
  }
  return domains;
}

function chainOf({ certificateChain, issuers }: SecretParts): X509Certificate[] {
  const chain = certificatesOf('certificateChain', certificateChain);
  if (chain.length !== 1 || !issuers) return chain;
  return pathOf(chain[0], certificatesOf('issuers', issuers));
}

function keyOf({ privateKey, certificateChain, keyPassphrase }: SecretParts): string | undefined {
  const key = pemBlocks(privateKey ?? certificateChain, '[A-Z ]*PRIVATE KEY').at(0);
  if (key === undefined || keyPassphrase === undefined) return key;
  try {
    const opened = createPrivateKey({ key, passphrase: keyPassphrase });
    return opened.export({ type: 'pkcs8', format: 'pem' }).toString();
  } catch {
    throw new FieldError(['keyPassphrase'], 'does not open the key');
  }
}

function ticketKeysOf(text: string): Buffer[] {
  return within(['ticketKeys'], () =>
    loadPart(() => import('./resumption.js')).parseTicketKeys(text),
  );
}

export class Secret {
  /** Ours first. Empty in a secret that is only for trust. */
  readonly chain: readonly X509Certificate[];
  /** As much of the chain as peers get. */
  readonly sentChain: readonly X509Certificate[];
  readonly key: string | undefined;
  readonly keyType: string | undefined;
  readonly tokenUse: TokenUse | undefined;
  /** Oldest first. */
  readonly ticketKeys: readonly Buffer[];
  readonly authorities: readonly X509Certificate[];
  /** By trust domain, if each of its authorities is for one only. */
  readonly domains: Domains | null;
  readonly revocations: readonly string[];
  /** Its source has given nothing yet. It can be checked against, and is never put in force. */
  readonly isAwaited: boolean;
  /** These are set as it is compiled, if it has `ocsp`. The fault is that of a response which it was given. */
  issuer: X509Certificate | undefined;
  staple: Staple | undefined;
  stapleFault: string | undefined;
  /** It waits for its first certificate from its source. */
  isPlaceholder = false;

  /** Throws a FieldError, which never quotes the key. */
  constructor(
    readonly name: string,
    parts: SecretParts | null,
  ) {
    const { certificateChain, privateKey, trustedCa, crl, ticketKeys, omitRoot, jwt } = parts ?? {};
    this.isAwaited = parts === null;
    this.domains = parts && domainsOf(parts);
    this.chain = chainOf(parts ?? {});
    this.sentChain = this.chain.filter(
      ({ subject, issuer }, depth) => !omitRoot || depth === 0 || subject !== issuer,
    );
    this.keyType = this.chain.at(0)?.publicKey.asymmetricKeyType;
    this.tokenUse = jwt;
    this.ticketKeys = ticketKeys === undefined ? [] : ticketKeysOf(ticketKeys);
    this.authorities = this.domains
      ? [...this.domains.values()].flat()
      : certificatesOf('trustedCa', trustedCa);
    this.revocations = pemBlocks(crl, 'X509 CRL');
    this.key = keyOf(parts ?? {});
    if (crl !== undefined && this.revocations.length === 0)
      throw new FieldError(['crl'], 'has no PEM revocation list');
    if (crl !== undefined)
      within(['crl'], () => createSecureContext({ crl: [...this.revocations] }));
    if (
      !this.isAwaited &&
      (certificateChain ?? trustedCa ?? crl ?? ticketKeys ?? this.domains) === null
    )
      throw new Error('give a certificate, authorities or a revocation list');
    const onlyVerifies =
      jwt !== undefined && jwt !== 'named' && (privateKey ?? this.key) === undefined;
    if ((certificateChain ?? privateKey) !== undefined && !onlyVerifies)
      within(['privateKey'], () => this.checkKey());
  }

  /** The host names that its certificate is for, in lower case. */
  get serverNames(): string[] {
    const [leaf] = this.chain;
    return [...alternativeNames(leaf, 'DNS'), commonName(leaf) ?? []]
      .flat()
      .map((name) => name.toLowerCase());
  }

  /** When the first of its certificates expires, in milliseconds since 1970; Infinity if it has none. */
  get expiresAt(): number {
    return (this.chain.length > 0 ? this.chain : this.authorities).reduce(
      (first, { validTo }) => Math.min(first, Date.parse(validTo)),
      Infinity,
    );
  }

  private checkKey(): void {
    if (this.chain.length === 0) throw new Error('needs a certificate');
    if (this.key === undefined) throw new Error('there is no PEM private key');
    if (this.key.includes('ENCRYPTED'))
      throw new Error('must not be encrypted, unless its passphrase is given');
    if (!this.chain[0].checkPrivateKey(createPrivateKey(this.key)))
      throw new Error('does not match the certificate');
    try {
      createSecureContext({ cert: this.chain.join(''), key: this.key });
    } catch (error) {
      throw new Error(`cannot be used: ${messageOf(error)}`, { cause: error });
    }
  }
}
