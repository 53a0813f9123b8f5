// Compiles a secret's `ocsp`: finds the issuer, and the newest response that may be stapled.
import { X509Certificate } from 'node:crypto';
import { messageOf } from '../../base/diagnostics.js';
import { decodePem } from '../../base/text.js';
import type { Ocsp } from '../../model/generated/types.js';
import { FieldError, within } from '../../model/resource.js';
import { loadOcspLibrary, verifyResponse, type Staple } from '../../net/tls/ocsp.js';
import { pemBlocks } from '../../net/tls/pem.js';
import type { Secret } from '../../net/tls/secret.js';
import { timeout } from '../compile/fields.js';
import type { ReadFile } from './provision.js';

export const NO_ISSUER = "the certificate's issuer is neither in its chain nor given";

export interface UpdateSettings {
  readonly responder: string | undefined;
  readonly minDelay: number;
  readonly maxDelay: number;
  readonly timeout: number;
}

export function compileUpdate(ocsp: Ocsp): UpdateSettings {
  const time = (key: 'minDelay' | 'maxDelay' | 'timeout', usual: number): number => {
    if (ocsp[key] === 0) throw new FieldError([key], 'must be above zero');
    return timeout([key], ocsp[key], usual);
  };
  const { responder } = ocsp;
  if (responder !== undefined && !(/^https?:\/\//.test(responder) && URL.canParse(responder)))
    throw new FieldError(['responder'], 'must be an http or https URL');
  const maxDelay = time('maxDelay', Math.max(3_600_000, ocsp.minDelay ?? 0));
  const minDelay = time('minDelay', Math.min(300_000, maxDelay));
  if (minDelay > maxDelay) throw new FieldError(['minDelay'], 'is above max_delay');
  return { responder, minDelay, maxDelay, timeout: time('timeout', 10_000) };
}

export function issuerAmong(
  [leaf, ...rest]: readonly X509Certificate[],
  others: readonly X509Certificate[] = [],
): X509Certificate | undefined {
  return [...rest, ...others].find((one) => leaf.checkIssued(one) && leaf.verify(one.publicKey));
}

/** A bad response does not refuse the secret, as a stale file must not hold up a new certificate. */
export function addStaple(
  secret: Secret,
  ocsp: Ocsp,
  provided: string | undefined,
  read: ReadFile,
): void {
  const { issuerFile, responseFile, response } = ocsp;
  loadOcspLibrary();
  compileUpdate(ocsp);
  if (secret.chain.length === 0) throw new Error('needs a certificate');
  const issuers = within([issuerFile ? 'issuerFile' : 'issuer'], () => {
    const pem = issuerFile === undefined ? ocsp.issuer : decodePem(read(issuerFile));
    const blocks = pemBlocks(pem, 'CERTIFICATE');
    if (pem !== undefined && blocks.length === 0) throw new Error('has no PEM certificate');
    return blocks.map((block) => new X509Certificate(block));
  });
  const issuer = (secret.issuer = issuerAmong(secret.chain, issuers));
  const given =
    responseFile === undefined ? response : within(['responseFile'], () => read(responseFile));
  const staples = [provided, given].flatMap((source): Staple[] => {
    if (source === undefined) return [];
    try {
      if (issuer === undefined) throw new Error(NO_ISSUER);
      const der = typeof source === 'string' ? Buffer.from(source, 'base64') : source;
      return [verifyResponse(der, secret.chain[0], issuer)];
    } catch (error) {
      if (source === given) secret.stapleFault = messageOf(error);
      return [];
    }
  });
  secret.staple = staples.sort((a, b) => b.thisUpdate - a.thisUpdate).at(0);
}
