// Checks a secret's `acme`, and chooses the certificate that it serves.
import { createPrivateKey } from 'node:crypto';
import { isIP, SocketAddress } from 'node:net';
import { decodePem } from '../../base/text.js';
import type { Acme } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { pemBlocks } from '../../net/tls/pem.js';
import { Secret, type SecretParts } from '../../net/tls/secret.js';
import type { ReadFile } from '../../runtime/certificates/provision.js';
import { required, timeout } from '../../runtime/compile/fields.js';
import { placeholderFor } from './placeholder.js';
import type { Issued } from './provision.js';

const MAX_DOMAINS = 100;
const KEY_TYPES = ['P-256', 'P-384', 'P-521', 'RSA-2048', 'RSA-3072', 'RSA-4096'];
const CHALLENGES = { http: 'http-01', dns: 'dns-01', dns_persist: 'dns-persist-01' } as const;
const CONDITIONS = ['cli', 'delay', 'dns'];
const DOMAIN = /^(?=.{1,253}$)(\*\.)?([a-z\d-]{1,63}\.)*[a-z\d-]{1,63}$/;

export interface AcmeSettings {
  readonly directory: string;
  readonly directoryCa: string | undefined;
  readonly domains: string[];
  readonly contacts: string[];
  readonly ips: string[];
  readonly profile: string | undefined;
  readonly challenge: (typeof CHALLENGES)[keyof typeof CHALLENGES];
  readonly ready: readonly string[];
  readonly dnsTimeout: number;
  readonly keyType: string;
  readonly accountKey: string | undefined;
  readonly externalAccount: { kid: string; hmacKey: string; alg: string } | undefined;
  readonly dnsHook: string | undefined;
  readonly dnsDelay: number;
  readonly timeout: number;
}

function domainsOf({ domains = [], ips, challenge = 'http' }: Acme): string[] {
  if ((domains.length === 0 && ips === undefined) || domains.length > MAX_DOMAINS)
    throw new FieldError(['domains'], `give from 1 to ${MAX_DOMAINS}`);
  const names = domains.map((domain) => domain.toLowerCase());
  for (const [at, name] of names.entries()) {
    if (!DOMAIN.test(name) || isIP(name))
      throw new FieldError(['domains', at], `${JSON.stringify(name)} is not a host name in ASCII`);
    if (name.startsWith('*') && challenge === 'http')
      throw new FieldError(['domains', at], 'a wildcard needs the DNS challenge');
  }
  return [...new Set(names)];
}

function ipsOf({ ips = [], challenge = 'http' }: Acme): string[] {
  if (ips.length > MAX_DOMAINS) throw new FieldError(['ips'], `give at most ${MAX_DOMAINS}`);
  if (ips.length > 0 && challenge !== 'http')
    throw new FieldError(['ips'], 'need the HTTP challenge');
  return ips.map((ip, at) => {
    if (!isIP(ip)) throw new FieldError(['ips', at], `${JSON.stringify(ip)} is not an address`);
    return new SocketAddress({ address: ip, family: isIP(ip) === 4 ? 'ipv4' : 'ipv6' }).address;
  });
}

function readyOf({ ready, challenge, dnsHook }: Acme): readonly string[] {
  if (ready === undefined && challenge === 'dns_persist') return ['delay', 'dns'];
  if (ready === undefined) return dnsHook === undefined ? ['cli', 'delay'] : ['delay'];
  if (ready.join() !== 'none' && ready.some((one) => !CONDITIONS.includes(one)))
    throw new FieldError(['ready'], `give "none", or some of ${CONDITIONS.join(', ')}`);
  return ready;
}

function macOf(algorithm = 'HS256'): string {
  if (/^HS(256|384|512)$/.test(algorithm)) return algorithm;
  throw new FieldError(['externalAccount', 'algorithm'], 'must be HS256, HS384 or HS512');
}

function contactOf(address: string, at: number): string {
  if (/^[^\s@,:]+@[^\s@,]+$/.test(address)) return `mailto:${address}`;
  throw new FieldError(['contacts', at], `${JSON.stringify(address)} is not a mail address`);
}

function accountKeyIn(pem: string): string {
  const [block] = pemBlocks(pem, '(?:EC |RSA )?PRIVATE KEY');
  if (
    block === undefined ||
    !['ec', 'rsa'].includes(`${createPrivateKey(block).asymmetricKeyType}`)
  )
    throw new Error('has no ECDSA or RSA private key in PEM');
  return block;
}

function directoryCaOf({ directoryCa, directoryCaFile }: Acme, read: ReadFile): string | undefined {
  return within([directoryCaFile ? 'directoryCaFile' : 'directoryCa'], () => {
    const pem = directoryCaFile === undefined ? directoryCa : decodePem(read(directoryCaFile));
    if (pem !== undefined && pemBlocks(pem, 'CERTIFICATE').length === 0)
      throw new Error('has no PEM certificate');
    return pem;
  });
}

export function compileAcme(acme: Acme, read: ReadFile): AcmeSettings {
  const { keyType = 'P-256', accountKeyFile, externalAccount, dnsHook, challenge = 'http' } = acme;
  const directory = required(['directory'], acme.directory);
  if (!directory.startsWith('https://') || !URL.canParse(directory))
    throw new FieldError(['directory'], 'must be an https URL');
  if (!KEY_TYPES.includes(keyType))
    throw new FieldError(['keyType'], `must be one of ${KEY_TYPES.join(', ')}`);
  for (const key of ['dnsHook', 'dnsDelay', 'ready'] as const)
    if (acme[key] !== undefined && challenge === 'http')
      throw new FieldError([key], 'needs the DNS challenge');
  for (const key of ['timeout', 'renewBefore'] as const)
    if (!((acme[key] ?? 1) > 0)) throw new FieldError([key], 'must be above zero');
  timeout(['dnsDelay'], acme.dnsDelay, 0);
  const waitsForOperator = challenge !== 'dns_persist' && (dnsHook ?? acme.ready) === undefined;
  return {
    directory,
    directoryCa: directoryCaOf(acme, read),
    domains: domainsOf(acme),
    contacts: (acme.contacts ?? []).map(contactOf),
    ips: ipsOf(acme),
    profile: acme.profile,
    challenge: CHALLENGES[challenge],
    ready: readyOf(acme),
    dnsTimeout: timeout(['dnsTimeout'], acme.dnsTimeout, 600_000),
    keyType,
    accountKey:
      accountKeyFile &&
      within(['accountKeyFile'], () => accountKeyIn(decodePem(read(accountKeyFile)))),
    externalAccount: externalAccount && {
      kid: required(['externalAccount', 'keyId'], externalAccount.keyId),
      hmacKey: required(['externalAccount', 'hmacKey'], externalAccount.hmacKey),
      alg: macOf(externalAccount.algorithm),
    },
    dnsHook,
    dnsDelay: acme.dnsDelay ?? (waitsForOperator ? 0 : 30_000),
    timeout: timeout(['timeout'], acme.timeout, 30_000),
  };
}

/** It has what was issued, or else the certificate that it was given, or else a placeholder. */
export function acmeSecret(
  name: string,
  acme: Acme,
  given: SecretParts,
  issued: Issued | undefined,
  read: ReadFile,
): Secret {
  const { domains } = within(['acme'], () => compileAcme(acme, read));
  const isPlaceholder = (issued ?? given).certificateChain === undefined;
  if (given.certificateChain === undefined && given.privateKey !== undefined)
    throw new FieldError(['privateKey'], 'needs a certificate');
  const secret = new Secret(name, {
    ...given,
    ...(isPlaceholder ? placeholderFor(domains) : issued),
  });
  secret.isPlaceholder = isPlaceholder;
  return secret;
}
