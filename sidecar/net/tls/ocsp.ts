// OCSP: makes a request, and decides whether a response may be stapled to a certificate.
import { createHash, verify, X509Certificate } from 'node:crypto';
import type * as Pki from 'pkijs';
import { loadOptional } from '../../base/optional.js';

export const MAX_RESPONSE_BYTES = 60 * 1024;
/** How far a responder's clock may be ahead of ours. */
const SKEW = 5 * 60_000;
const BASIC_RESPONSE = '1.3.6.1.5.5.7.48.1.1';
const OCSP_SIGNING = '1.3.6.1.5.5.7.3.9';
const REFUSALS = ['', 'malformed', 'internal error', 'try later', '', 'unsigned', 'unauthorized'];
const HASHES: Record<string, string | undefined> = {
  '1.3.14.3.2.26': 'sha1',
  '2.16.840.1.101.3.4.2.1': 'sha256',
  '2.16.840.1.101.3.4.2.2': 'sha384',
  '2.16.840.1.101.3.4.2.3': 'sha512',
};
/** The digest of each signature algorithm: RSA, ECDSA, and EdDSA, which has its own. */
const SIGNATURES: Record<string, string | null | undefined> = {
  '1.2.840.113549.1.1.5': 'sha1',
  '1.2.840.113549.1.1.11': 'sha256',
  '1.2.840.113549.1.1.12': 'sha384',
  '1.2.840.113549.1.1.13': 'sha512',
  '1.2.840.10045.4.3.2': 'sha256',
  '1.2.840.10045.4.3.3': 'sha384',
  '1.2.840.10045.4.3.4': 'sha512',
  '1.3.101.112': null,
  '1.3.101.113': null,
};

/** A response that has been verified. Times are in milliseconds since 1970. */
export interface Staple {
  readonly der: Buffer;
  /** The DER of its certificate id, in hex. */
  readonly id: string;
  readonly status: 'good' | 'revoked';
  readonly thisUpdate: number;
  readonly nextUpdate: number;
  /** Its next update, or the end of its signer's certificate if that comes first. */
  readonly expiresAt: number;
}

/** The response says nothing of the certificate. */
export class OtherCertificate extends Error {}

export function loadOcspLibrary(): typeof Pki {
  return loadOptional('pkijs', 'OCSP');
}

function parsed({ raw }: X509Certificate): Pki.Certificate {
  return loadOcspLibrary().Certificate.fromBER(new Uint8Array(raw));
}

export async function requestFor(leaf: X509Certificate, issuer: X509Certificate): Promise<Buffer> {
  const request = new (loadOcspLibrary().OCSPRequest)();
  await request.createForCertificate(parsed(leaf), {
    hashAlgorithm: 'SHA-1',
    issuerCertificate: parsed(issuer),
  });
  return Buffer.from(request.toSchema(true).toBER());
}

function decoded<T>(decode: () => T): T {
  try {
    return decode();
  } catch (error) {
    throw new Error('it is not an OCSP response in DER', { cause: error });
  }
}

function basicResponseOf(der: Buffer): Pki.BasicOCSPResponse {
  const { OCSPResponse, BasicOCSPResponse } = loadOcspLibrary();
  if (der.length > MAX_RESPONSE_BYTES)
    throw new Error(`it is longer than ${MAX_RESPONSE_BYTES} bytes`);
  const { responseStatus, responseBytes } = decoded(() =>
    OCSPResponse.fromBER(new Uint8Array(der)),
  );
  const status = responseStatus.valueBlock.valueDec;
  if (status !== 0) throw new Error(`the responder refuses: ${REFUSALS[status] || status}`);
  if (responseBytes?.responseType !== BASIC_RESPONSE) throw new Error('it is not a basic response');
  const inner = new Uint8Array(responseBytes.response.valueBlock.valueHexView);
  return decoded(() => BasicOCSPResponse.fromBER(inner));
}

function isAbout(id: Pki.CertID, leaf: Pki.Certificate, issuer: Pki.Certificate): boolean {
  const hash = HASHES[id.hashAlgorithm.algorithmId];
  if (hash === undefined || !id.serialNumber.isEqual(leaf.serialNumber)) return false;
  const digest = (bytes: Uint8Array): Buffer => createHash(hash).update(bytes).digest();
  const name = new Uint8Array(leaf.issuer.valueBeforeDecode);
  const key = issuer.subjectPublicKeyInfo.subjectPublicKey.valueBlock.valueHexView;
  return (
    digest(name).equals(id.issuerNameHash.valueBlock.valueHexView) &&
    digest(key).equals(id.issuerKeyHash.valueBlock.valueHexView)
  );
}

/** The issuer itself, or a responder that it has appointed. */
function signerOf(
  { certs = [], signature, signatureAlgorithm, tbsResponseData }: Pki.BasicOCSPResponse,
  issuer: X509Certificate,
  now: number,
): X509Certificate {
  const digest = SIGNATURES[signatureAlgorithm.algorithmId];
  if (digest === undefined)
    throw new Error(`its signature algorithm, ${signatureAlgorithm.algorithmId}, is not supported`);
  const appointed = certs
    .map((one) => new X509Certificate(Buffer.from(one.toSchema().toBER())))
    .filter((one) => one.checkIssued(issuer) && one.verify(issuer.publicKey))
    .filter((one) => one.keyUsage?.includes(OCSP_SIGNING))
    .filter((one) => Date.parse(one.validFrom) <= now + SKEW && now < Date.parse(one.validTo));
  const signer = [issuer, ...appointed].find(({ publicKey }) => {
    try {
      return verify(digest, tbsResponseData.tbsView, publicKey, signature.valueBlock.valueHexView);
    } catch {
      // The key is of another type than the signature.
      return false;
    }
  });
  if (signer !== undefined) return signer;
  throw new Error('it is signed neither by the issuer nor by a responder of the issuer');
}

/** Throws why it must not be stapled. */
export function verifyResponse(
  der: Buffer,
  leaf: X509Certificate,
  issuer: X509Certificate,
  now = Date.now(),
): Staple {
  const basic = basicResponseOf(der);
  const pair = [parsed(leaf), parsed(issuer)] as const;
  const single = basic.tbsResponseData.responses.find(({ certID }) => isAbout(certID, ...pair));
  if (single === undefined) throw new OtherCertificate('it is for another certificate');
  const signer = signerOf(basic, issuer, now);
  const status = (['good', 'revoked'] as const).at(single.certStatus.idBlock.tagNumber);
  if (status === undefined) throw new Error('the responder does not know the certificate');
  if (single.nextUpdate === undefined) throw new Error('it has no time of next update');
  const [thisUpdate, nextUpdate] = [single.thisUpdate.getTime(), single.nextUpdate.getTime()];
  if (thisUpdate > now + SKEW) throw new Error('it is dated in the future');
  if (nextUpdate <= now) throw new Error(`it expired at ${single.nextUpdate.toISOString()}`);
  const expiresAt = Math.min(nextUpdate, signer === issuer ? Infinity : Date.parse(signer.validTo));
  const id = Buffer.from(single.certID.toSchema().toBER()).toString('hex');
  return { der, id, status, thisUpdate, nextUpdate, expiresAt };
}
