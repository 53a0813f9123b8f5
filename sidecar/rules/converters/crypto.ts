// Converters that digest, sign, encrypt and compare secrets.
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  createHmac,
  timingSafeEqual,
  type CipherGCMTypes,
} from 'node:crypto';
import type { RuleContext } from '../context.js';
import type { Converter } from '../keyword.js';
import { toBytes, toText } from '../sample.js';
import { constantOrVariable, readVariable, writeVariable } from '../variables.js';
import { fromBase64 } from './encoding.js';
import { onBytes } from './inputs.js';

type ReadBytes = (context: RuleContext) => Buffer | undefined;

/** A constant of the wrong form is an error, which never shows it. Such a variable gives nothing. */
function base64Argument(what: string, given: string, least = 0, most = Infinity): ReadBytes {
  const decode = (text: string): Buffer | undefined => {
    const bytes = fromBase64(text);
    return bytes && bytes.length >= least && bytes.length <= most ? bytes : undefined;
  };
  const read = constantOrVariable(given, (text) => {
    if (decode(text) !== undefined) return text;
    const size =
      most === Infinity ? '' : ` of ${least === most ? '' : `${least} to `}${most} bytes`;
    throw new Error(`the ${what} must be a variable, or base64${size}`);
  });
  return (context) => {
    const sample = read(context);
    return sample === undefined ? undefined : decode(toText(sample));
  };
}

/** OpenSSL lists algorithms that it then refuses, so only a trial tells. */
function checkAlgorithm(name: string, trial: () => void): void {
  try {
    trial();
  } catch {
    throw new Error(`unknown or unsuitable digest algorithm "${name}"`);
  }
}

function digester(algorithm: string): (bytes: Buffer) => Buffer {
  checkAlgorithm(algorithm, () => createHash(algorithm).digest());
  return (bytes) => createHash(algorithm).update(bytes).digest();
}

function checkBits(name: string, bits: string, sizes: readonly string[]): void {
  if (!sizes.includes(bits)) throw new Error(`the bits of ${name} are one of ${sizes.join(', ')}`);
}

interface Keying {
  readonly algorithm: string;
  readonly key: Buffer;
  readonly nonce: Buffer;
}

type Crypt = (bytes: Buffer, keying: Keying, context: RuleContext) => Buffer | undefined;

function aes(
  mode: 'cbc' | 'gcm',
  direction: 'enc' | 'dec',
  summary: string,
  compile: (rest: readonly string[]) => Crypt,
): Converter {
  const name = `aes_${mode}_${direction}`;
  const args = mode === 'gcm' ? 'bits,nonce,key,tag[,aad]' : 'bits,nonce,key[,aad]';
  return onBytes(name, args, 'bin', summary, ([bits, nonceText, keyText, ...rest], site) => {
    checkBits(name, bits, ['128', '192', '256']);
    if (mode === 'cbc' && rest.length > 0) {
      const problem = `CBC cannot authenticate the aad of ${name}; use aes_gcm_${direction}`;
      if (!site.asHaproxy) throw new Error(problem);
      site.warn?.(problem);
    }
    const algorithm = `aes-${bits}-${mode}`;
    const keySize = Number(bits) / 8;
    const [shortestNonce, longestNonce] = mode === 'gcm' ? [1, 128] : [16, 16];
    const readNonce = base64Argument(`nonce of ${name}`, nonceText, shortestNonce, longestNonce);
    // HAProxy uses the start of a key that is too long.
    const longestKey = site.asHaproxy ? Infinity : keySize;
    const readKey = base64Argument(`key of ${name}`, keyText, keySize, longestKey);
    const crypt = compile(rest);
    return (bytes, context) => {
      const nonce = readNonce(context);
      const key = readKey(context)?.subarray(0, keySize);
      return key && nonce && crypt(bytes, { algorithm, key, nonce }, context);
    };
  });
}

interface Cipher {
  update(bytes: Buffer): Buffer;
  final(): Buffer;
}

/** Node reports a wrong tag or padding only by throwing. */
function runCipher(cipher: Cipher, bytes: Buffer): Buffer | undefined {
  try {
    return Buffer.concat([cipher.update(bytes), cipher.final()]);
  } catch {
    return undefined;
  }
}

function gcmEncrypter([tagName, aadText = '']: readonly string[]): Crypt {
  const writeTag = writeVariable([tagName]);
  const readAad = base64Argument('aad of aes_gcm_enc', aadText);
  return (bytes, { algorithm, key, nonce }, context) => {
    const aad = readAad(context);
    if (aad === undefined) return undefined;
    const cipher = createCipheriv(algorithm as CipherGCMTypes, key, nonce).setAAD(aad);
    const sealed = runCipher(cipher, bytes);
    if (sealed !== undefined) writeTag(context, cipher.getAuthTag().toString('base64'));
    return sealed;
  };
}

function gcmDecrypter([tagText, aadText = '']: readonly string[]): Crypt {
  // The tag usually comes from the client, who could guess a short one.
  const readTag = base64Argument('tag of aes_gcm_dec', tagText, 12, 16);
  const readAad = base64Argument('aad of aes_gcm_dec', aadText);
  return (bytes, { algorithm, key, nonce }, context) => {
    const tag = readTag(context);
    const aad = readAad(context);
    if (tag === undefined || aad === undefined) return undefined;
    const options = { authTagLength: tag.length };
    const cipher = createDecipheriv(algorithm as CipherGCMTypes, key, nonce, options);
    return runCipher(cipher.setAuthTag(tag).setAAD(aad), bytes);
  };
}

export const cryptoConverters: Converter[] = [
  onBytes('sha1', '', 'bin', 'The SHA-1 digest.', () => digester('sha1')),
  onBytes(
    'sha2',
    '[bits]',
    'bin',
    'The SHA-2 digest, of 256 bits by default.',
    ([bits = '256']) => {
      checkBits('sha2', bits, ['224', '256', '384', '512']);
      return digester(`sha${bits}`);
    },
  ),
  onBytes('digest', 'algorithm', 'bin', 'The digest by any algorithm of OpenSSL.', ([algorithm]) =>
    digester(algorithm),
  ),
  onBytes(
    'hmac',
    'algorithm,key',
    'bin',
    'The HMAC under a key in base64, or in a variable as base64.',
    ([algorithm, keyText]) => {
      checkAlgorithm(algorithm, () => createHmac(algorithm, 'trial').digest());
      const readKey = base64Argument('key of hmac', keyText);
      return (bytes, context) => {
        const key = readKey(context);
        return key && createHmac(algorithm, key).update(bytes).digest();
      };
    },
  ),
  onBytes(
    'secure_memcmp',
    'variable',
    'bool',
    "The bytes equal a variable's. At equal lengths, the time taken tells nothing.",
    ([name]) => {
      const read = readVariable(name);
      return (bytes, context) => {
        const sample = read(context);
        if (sample === undefined) return undefined;
        const other = toBytes(sample);
        return other.length === bytes.length && timingSafeEqual(other, bytes);
      };
    },
  ),
  aes(
    'gcm',
    'enc',
    'Encrypts with AES-GCM, and stores the tag in that variable. Nonce, key, tag and aad are base64, and may be variables.',
    gcmEncrypter,
  ),
  aes(
    'gcm',
    'dec',
    'Decrypts AES-GCM. A tag that is wrong, or under 12 bytes, gives no sample.',
    gcmDecrypter,
  ),
  aes(
    'cbc',
    'enc',
    'Encrypts with AES-CBC and PKCS#7 padding. An aad is refused, as CBC cannot authenticate it.',
    () =>
      (bytes, { algorithm, key, nonce }) =>
        runCipher(createCipheriv(algorithm, key, nonce), bytes),
  ),
  aes(
    'cbc',
    'dec',
    'Decrypts AES-CBC. Bad padding gives no sample. An aad is refused.',
    () =>
      (bytes, { algorithm, key, nonce }) =>
        runCipher(createDecipheriv(algorithm, key, nonce), bytes),
  ),
];
