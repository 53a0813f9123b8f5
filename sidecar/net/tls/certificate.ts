// What Node does not tell of a certificate, read from its DER.
import type { X509Certificate } from 'node:crypto';

/** By the hex of the object identifier, as OpenSSL names them. */
const SIGNATURES: Record<string, string | undefined> = {
  '2a864886f70d010105': 'RSA-SHA1',
  '2a864886f70d01010a': 'RSASSA-PSS',
  '2a864886f70d01010b': 'RSA-SHA256',
  '2a864886f70d01010c': 'RSA-SHA384',
  '2a864886f70d01010d': 'RSA-SHA512',
  '2a8648ce3d040302': 'ecdsa-with-SHA256',
  '2a8648ce3d040303': 'ecdsa-with-SHA384',
  '2a8648ce3d040304': 'ecdsa-with-SHA512',
  '2b6570': 'ED25519',
  '2b6571': 'ED448',
};

export interface DerItem {
  readonly tag: number;
  readonly value: Buffer;
}

/** The items in a row of DER that OpenSSL has already found valid. */
export function derItems(bytes: Buffer): DerItem[] {
  const items: DerItem[] = [];
  for (let at = 0; at + 2 <= bytes.length;) {
    const lengthSize = bytes[at + 1] < 0x80 ? 0 : bytes[at + 1] & 0x7f;
    const start = at + 2 + lengthSize;
    const end = start + (lengthSize === 0 ? bytes[at + 1] : bytes.readUIntBE(at + 2, lengthSize));
    items.push({ tag: bytes[at], value: bytes.subarray(start, end) });
    at = end;
  }
  return items;
}

export function signatureAlgorithm({ raw }: X509Certificate): string | undefined {
  const [, algorithm] = derItems(derItems(raw)[0].value);
  return SIGNATURES[derItems(algorithm.value)[0].value.toString('hex')];
}

/** OpenSSL's long name for an AlgorithmIdentifier. */
export function signatureName({ value }: DerItem): string {
  const short = SIGNATURES[derItems(value)[0].value.toString('hex')] ?? 'unknown';
  return short.replace(/^RSA-SHA(\d+)$/, 'sha$1WithRSAEncryption');
}

/** As OpenSSL prints it, as in "Jan  2 03:04:05 2030 GMT". */
export function dateText(time: number): string {
  const [, day, month, year, clock] = new Date(time).toUTCString().split(' ');
  return `${month} ${day.replace(/^0/, ' ')} ${clock} ${year} GMT`;
}

/** The same, of a UTCTime or a GeneralizedTime. */
export function timeText({ value }: DerItem): string {
  const text = value.toString('latin1');
  const century = text < '50' ? '20' : '19';
  const whole = text.length > 'YYMMDDhhmmssZ'.length ? text : century + text;
  return dateText(Date.parse(whole.replace(/^(....)(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:')));
}

/** As in "RSA2048" and "EC256". */
export function keyAlgorithm({ publicKey }: X509Certificate): string {
  const { modulusLength, namedCurve } = publicKey.asymmetricKeyDetails ?? {};
  return `${publicKey.asymmetricKeyType?.toUpperCase()}${modulusLength ?? /\d{3}/.exec(namedCurve ?? '')?.[0] ?? ''}`;
}

const EXPLICIT_VERSION = 0xa0;

export function signedFields({ raw }: X509Certificate): DerItem[] {
  return derItems(derItems(derItems(raw)[0].value)[0].value);
}

/** From 1 to 3. */
export function versionOf(certificate: X509Certificate): number {
  const [first] = signedFields(certificate);
  return first.tag === EXPLICIT_VERSION ? derItems(first.value)[0].value[0] + 1 : 1;
}

/** Its start and its end, each as YYMMDDhhmmssZ, or with a year of four digits from 2050 on. */
export function validityOf(certificate: X509Certificate): string[] {
  const fields = signedFields(certificate).filter(({ tag }) => tag !== EXPLICIT_VERSION);
  return derItems(fields[3].value).map(({ value }) => value.toString('latin1'));
}
