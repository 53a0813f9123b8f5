// OCSP responses in the words of `openssl ocsp -text`, without their signatures and certificates.
import { dateText, derItems, timeText } from '../../net/tls/certificate.js';
import { derEntries } from '../../net/tls/names.js';
import type { Staple } from '../../net/tls/ocsp.js';
import type { Secret } from '../../net/tls/secret.js';

const RESPONDER_BY_NAME = 0xa1;
const VERSION = 0xa0;
/** By the bytes of its digest. */
const HASHES: Record<number, string> = { 20: 'sha1', 32: 'sha256', 48: 'sha384', 64: 'sha512' };

const hexOf = (bytes: Buffer): string => bytes.toString('hex').toUpperCase();

/** Follows a path of places, each among the items of the one before. */
function contentsAt(der: Buffer, ...path: number[]): Buffer {
  return path.reduce((bytes, index) => derItems(bytes)[index].value, der);
}

function idOf({ id }: Staple): { hash: string; lines: string[] } {
  const [, name, key, serial] = derItems(contentsAt(Buffer.from(id, 'hex'), 0));
  const lines = [
    `Issuer Name Hash: ${hexOf(name.value)}`,
    `Issuer Key Hash: ${hexOf(key.value)}`,
    `Serial Number: ${hexOf(serial.value).replace(/^00(?=.)/, '')}`,
  ];
  return { hash: HASHES[name.value.length], lines };
}

export function* listResponses(secrets: Iterable<Secret>): Generator<string> {
  yield '# Certificate IDs';
  for (const { name, staple } of secrets) {
    if (staple === undefined) continue;
    yield* [`Certificate ID key : ${staple.id}`, `Certificate path : ${name}`, ' Certificate ID:'];
    yield* idOf(staple).lines.map((line) => `   ${line}`);
  }
}

export function describeResponse(staple: Staple): string[] {
  const data = derItems(contentsAt(staple.der, 0, 1, 0, 1, 0, 0));
  const [responder, producedAt] = data.filter(({ tag }) => tag !== VERSION);
  const signer = contentsAt(responder.value, 0);
  const names = responder.tag === RESPONDER_BY_NAME ? derEntries(signer) : null;
  const { hash, lines } = idOf(staple);
  const fields = [
    'OCSP Response Status: successful (0x0)',
    'Response Type: Basic OCSP Response',
    'Version: 1 (0x0)',
    `Responder Id: ${names?.map((entry) => entry.join(' = ')).join(', ') ?? hexOf(signer)}`,
    `Produced At: ${timeText(producedAt)}`,
    'Responses:',
    'Certificate ID:',
    ...[`Hash Algorithm: ${hash}`, ...lines].map((line) => `  ${line}`),
    `Cert Status: ${staple.status}`,
    `This Update: ${dateText(staple.thisUpdate)}`,
    `Next Update: ${dateText(staple.nextUpdate)}`,
  ];
  if (staple.expiresAt <= Date.now()) fields.push('Stapled: no, it has expired');
  return ['OCSP Response Data:', ...fields.map((line) => `    ${line}`)];
}
