// Converters that decrypt JSON Web Tokens.
import { createPrivateKey, createSecretKey, type KeyObject } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import type { RuleContext } from '../context.js';
import type { Converter } from '../keyword.js';
import { toText } from '../sample.js';
import { readVariable } from '../variables.js';

export const VARIABLE = /^(proc|sess|txn|req|res|check)\./;

export const asName = (bytes: string): string => Buffer.from(bytes, 'latin1').toString();

/** What a key is made from; undefined if there is none. */
type Material = (given: string, context: RuleContext) => string | undefined;

function fromJwk(text: string): KeyObject {
  const jwk = JSON.parse(text);
  if (jwk.kty === 'oct') return createSecretKey(jwk.k, 'base64url');
  return createPrivateKey({ key: jwk, format: 'jwk' });
}

function keyOfSecret(name: string, { listener }: RuleContext): string | undefined {
  const secret = listener.shared.secrets.get(asName(name));
  return secret?.tokenUse === 'on' ? secret.key : undefined;
}

/** Parsing a key is slow, and most often the next token has the same. */
function rememberingLast(parse: (text: string) => KeyObject): (text: string) => KeyObject | null {
  let last: { text: string; key: KeyObject } | null = null;
  return (text) => {
    try {
      if (last?.text !== text) last = { text, key: parse(text) };
      return last.key;
    } catch {
      return null;
    }
  };
}

function decrypter(
  kind: string,
  what: string,
  parse: (text: string) => KeyObject,
  materialOf: Material = (given) => given,
): Converter {
  return {
    names: [`jwt_decrypt_${kind}`],
    args: kind,
    type: 'bin',
    summary: `The content of an encrypted token (JWE), by ${what}, which may be in a variable. Any fault gives no sample.`,
    compile([given]) {
      const { decryptToken } = loadPart(() => import('../converters/jwe.js'));
      const read = VARIABLE.test(given) ? readVariable(given) : () => given;
      const keyOf = rememberingLast(parse);
      return (sample, context) => {
        const material = materialOf(toText(read(context) ?? ''), context);
        const key = material ? keyOf(material) : null;
        if (key === null) return undefined;
        return decryptToken(toText(sample), key, context.listener.shared.jweLists);
      };
    },
  };
}

export const decrypters: Converter[] = [
  decrypter('secret', 'a secret in base64', (text) => createSecretKey(text, 'base64')),
  decrypter('jwk', 'a JSON Web Key', fromJwk),
  decrypter('cert', 'the key of a secret that has `jwt` on', createPrivateKey, keyOfSecret),
];
