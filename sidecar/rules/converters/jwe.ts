// Decrypts tokens in the compact form of RFC 7516, with the algorithms of RFC 7518.
import {
  constants,
  createDecipheriv,
  createHash,
  createHmac,
  createPublicKey,
  diffieHellman,
  privateDecrypt,
  randomBytes,
  timingSafeEqual,
  type CipherGCMTypes,
  type JsonWebKey,
  type KeyObject,
} from 'node:crypto';
import type { JweLists } from './jwe-lists.js';

interface Header {
  readonly alg: string;
  readonly enc: string;
  readonly epk?: JsonWebKey;
  readonly apu?: string;
  readonly apv?: string;
  readonly iv?: string;
  readonly tag?: string;
  readonly zip?: string;
  readonly crit?: unknown;
}

interface Sealed {
  readonly iv: Buffer;
  readonly text: Buffer;
  readonly tag: Buffer;
  /** It is authenticated, and not encrypted. */
  readonly extra: Buffer;
}

const COMPACT = /^[\w-]+\.[\w-]*\.[\w-]+\.[\w-]*\.[\w-]+$/;
const WRAP_IV = Buffer.alloc(8, 0xa6);
const GCM_TAG = 16;
const NOTHING = Buffer.alloc(0);

const decode = (text = ''): Buffer => Buffer.from(text, 'base64url');
const bitsOf = (name: string): number => Number(/A(\d{3})/.exec(name)?.[1]);

/** With CBC, the first half of the key is for the MAC. */
const contentKeyBytes = (enc: string): number => bitsOf(enc) / (enc.includes('CBC') ? 4 : 8);

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function openGcm(bits: number, key: Buffer, { iv, text, tag, extra }: Sealed): Buffer {
  const name = `aes-${bits}-gcm` as CipherGCMTypes;
  const cipher = createDecipheriv(name, key, iv, { authTagLength: GCM_TAG });
  cipher.setAAD(extra).setAuthTag(tag);
  return Buffer.concat([cipher.update(text), cipher.final()]);
}

function openCbc(bits: number, key: Buffer, { iv, text, tag, extra }: Sealed): Buffer {
  const half = bits / 8;
  const signed = Buffer.concat([extra, iv, text, uint32(0), uint32(extra.length * 8)]);
  const mac = createHmac(`sha${bits * 2}`, key.subarray(0, half)).update(signed);
  if (!timingSafeEqual(mac.digest().subarray(0, half), tag)) throw new Error('the tag is wrong');
  const cipher = createDecipheriv(`aes-${bits}-cbc`, key.subarray(half), iv);
  return Buffer.concat([cipher.update(text), cipher.final()]);
}

function unwrap(alg: string, key: Buffer, wrapped: Buffer): Buffer {
  const cipher = createDecipheriv(`id-aes${bitsOf(alg)}-wrap`, key, WRAP_IV);
  return Buffer.concat([cipher.update(wrapped), cipher.final()]);
}

/** ECDH, and then the Concat KDF. Node refuses a point that is not on the key's curve. */
function agree(header: Header, privateKey: KeyObject, purpose: string, bytes: number): Buffer {
  const publicKey = createPublicKey({ key: header.epk ?? {}, format: 'jwk' });
  const secret = diffieHellman({ privateKey, publicKey });
  const fields = [Buffer.from(purpose), decode(header.apu), decode(header.apv)];
  const info = [...fields.flatMap((field) => [uint32(field.length), field]), uint32(bytes * 8)];
  const rounds = [1, 2].map((round) =>
    createHash('sha256')
      .update(Buffer.concat([uint32(round), secret, ...info]))
      .digest(),
  );
  return Buffer.concat(rounds).subarray(0, bytes);
}

/** A bad padding gives a random key, so that it fails as a bad tag does (RFC 7516, section 11.5). */
function decryptRsa(alg: string, key: KeyObject, wrapped: Buffer, bytes: number): Buffer {
  const { RSA_PKCS1_PADDING, RSA_PKCS1_OAEP_PADDING } = constants;
  const padding = alg === 'RSA1_5' ? RSA_PKCS1_PADDING : RSA_PKCS1_OAEP_PADDING;
  const oaepHash = alg === 'RSA-OAEP-256' ? 'sha256' : undefined;
  const substitute = randomBytes(bytes);
  try {
    const found = privateDecrypt({ key, padding, oaepHash }, wrapped);
    return found.length === bytes ? found : substitute;
  } catch {
    return substitute;
  }
}

function contentKeyOf(header: Header, key: KeyObject, wrapped: Buffer): Buffer {
  const { alg, enc } = header;
  const bytes = contentKeyBytes(enc);
  const isDirect = alg === 'dir' || alg === 'ECDH-ES';
  if (isDirect && wrapped.length > 0) throw new Error('there must be no encrypted key');
  if (alg === 'ECDH-ES') return agree(header, key, enc, bytes);
  if (alg.startsWith('ECDH')) return unwrap(alg, agree(header, key, alg, bitsOf(alg) / 8), wrapped);
  if (alg.startsWith('RSA')) return decryptRsa(alg, key, wrapped, bytes);
  if (key.type !== 'secret') throw new Error('the algorithm needs a secret');
  if (alg === 'dir') return key.export();
  if (!alg.includes('GCM')) return unwrap(alg, key.export(), wrapped);
  const sealed = { iv: decode(header.iv), text: wrapped, tag: decode(header.tag), extra: NOTHING };
  return openGcm(bitsOf(alg), key.export(), sealed);
}

/** Undefined for every fault alike, so that a sender learns nothing of which it was. */
export function decryptToken(token: string, key: KeyObject, lists: JweLists): Buffer | undefined {
  if (!COMPACT.test(token)) return undefined;
  const parts = token.split('.');
  const [head, wrapped, iv, text, tag] = parts.map((part) => decode(part));
  try {
    const header: Header = JSON.parse(head.toString());
    const { alg, enc } = header;
    if (!lists.algorithms.has(alg) || !lists.encryptions.has(enc)) return undefined;
    if ((header.zip ?? header.crit) !== undefined) return undefined;
    const contentKey = contentKeyOf(header, key, wrapped);
    if (contentKey.length !== contentKeyBytes(enc)) return undefined;
    const open = enc.includes('CBC') ? openCbc : openGcm;
    return open(bitsOf(enc), contentKey, { iv, text, tag, extra: Buffer.from(parts[0]) });
  } catch {
    return undefined;
  }
}
