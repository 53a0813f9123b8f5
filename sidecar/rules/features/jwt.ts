// Converters that read JSON Web Tokens and verify their signatures.
import { createPublicKey, createSecretKey, type KeyObject } from 'node:crypto';
import { existsSync } from 'node:fs';
import type { RuleContext, Site } from '../context.js';
import { jsonQuery } from '../converters/json-query.js';
import { isAlgorithm, isSignedBy, splitToken } from '../converters/jws.js';
import { readKeyFile } from '../converters/key-file.js';
import type { Converter, Read } from '../keyword.js';
import { toBytes, toText } from '../sample.js';
import { readVariable } from '../variables.js';
import type { RuleFeature } from './feature.js';
import { asName, decrypters, VARIABLE } from './jwt-decrypt.js';

enum Result {
  Verified = 1,
  WrongSignature = 0,
  UnknownAlgorithm = -1,
  RefusedAlgorithm = -2,
  Malformed = -3,
  UnknownKey = -5,
  NoCertificate = -7,
}

type FindKey = (context: RuleContext, algorithm: string) => KeyObject | Result;

/** A token may choose its algorithm, so what names a public key must never serve as an HMAC secret. */
const PUBLIC = /^\.{0,2}\/|\.(pem|crt|cer|pub|key)$|-----BEGIN /;

function query(part: 'header' | 'payload', index: number, counts: readonly number[]): Converter {
  return {
    names: [`jwt_${part}_query`],
    args: '[path][,int]',
    type: 'any',
    summary: `A token's decoded ${part}, or what json_query finds in it. Nothing is verified.`,
    compile(args, site) {
      const find = args[0] ? jsonQuery.compile(args, site) : null;
      return (sample, context) => {
        const parts = toText(sample).split('.', 6);
        if (!counts.includes(parts.length) || !/^[\w-]+$/.test(parts[index])) return undefined;
        const text = Buffer.from(parts[index], 'base64url').toString('latin1');
        return find === null ? text : find(text, context);
      };
    },
  };
}

function publicKeyIn(path: string, { local }: Site): KeyObject {
  const pem = readKeyFile(path, local);
  try {
    return createPublicKey(pem);
  } catch {
    throw new Error(`${path} has no public key or certificate in PEM`);
  }
}

function findKey(algorithm: string, given: string, site: Site): FindKey {
  if (VARIABLE.test(given)) {
    const read = readVariable(given);
    return (context, used) => {
      const secret = read(context);
      if (secret === undefined || !used.startsWith('HS')) return Result.UnknownKey;
      if (used !== algorithm && PUBLIC.test(toText(secret))) return Result.UnknownKey;
      return createSecretKey(toBytes(secret));
    };
  }
  const isSecret = VARIABLE.test(algorithm)
    ? !PUBLIC.test(given) && !(site.local && existsSync(asName(given)))
    : algorithm.startsWith('HS');
  const key = isSecret ? createSecretKey(toBytes(given)) : publicKeyIn(asName(given), site);
  return (_, used) => (isSecret && !used.startsWith('HS') ? Result.UnknownKey : key);
}

function findCertificate(_algorithm: string, given: string, site: Site): FindKey {
  const read = VARIABLE.test(given) ? readVariable(given) : null;
  const name = asName(given);
  const inFile = read === null && site.local && existsSync(name) ? publicKeyIn(name, site) : null;
  // HAProxy lets the CLI bring the certificate later, and until then no token verifies.
  if (read === null && inFile === null && !site.asHaproxy) site.need({ kind: 'secret', name });
  return (context, used) => {
    if (used.startsWith('HS')) return Result.RefusedAlgorithm;
    const { secrets } = context.listener.shared;
    const secret = secrets.get(read === null ? name : asName(toText(read(context) ?? '')));
    if (secret === undefined) return inFile ?? Result.UnknownKey;
    const { tokenUse } = secret;
    if (tokenUse === 'off' || (tokenUse === 'named' && read !== null)) return Result.NoCertificate;
    return (secret.chain[0] ?? secret.authorities[0])?.publicKey ?? Result.NoCertificate;
  };
}

function readAlgorithm(given: string): Read {
  if (VARIABLE.test(given)) return readVariable(given);
  if (!isAlgorithm(given)) throw new Error(`"${given}" is not an algorithm that signs`);
  return () => given;
}

function verifier(name: string, args: string, summary: string, find: typeof findKey): Converter {
  return {
    names: [name],
    args,
    type: 'int',
    summary,
    compile([givenAlgorithm, givenKey], site) {
      const algorithmOf = readAlgorithm(givenAlgorithm);
      const keyOf = find(givenAlgorithm, givenKey, site);
      return (sample, context) => {
        const algorithm = toText(algorithmOf(context) ?? '');
        if (algorithm === 'none') return Result.RefusedAlgorithm;
        if (!isAlgorithm(algorithm)) return Result.UnknownAlgorithm;
        const jws = splitToken(toText(sample));
        if (jws === null || jws.signature.length === 0) return Result.Malformed;
        const key = keyOf(context, algorithm);
        if (typeof key === 'number') return key;
        return isSignedBy(jws, algorithm, key) ? Result.Verified : Result.WrongSignature;
      };
    },
  };
}

export const jwt: RuleFeature = {
  actions: [],
  fetches: [],
  converters: [
    // An encrypted token has five parts, of which only the header can be read.
    query('header', 0, [3, 5]),
    query('payload', 1, [3]),
    verifier(
      'jwt_verify',
      'algorithm,key',
      "Checks a token's signature with an HMAC secret or the public key in a file: 1 if it is right, 0 if it is wrong, and below 0 for an error. Compare it with 1.",
      findKey,
    ),
    verifier(
      'jwt_verify_cert',
      'algorithm,certificate',
      'As jwt_verify, with the certificate of a secret or in a file.',
      findCertificate,
    ),
    ...decrypters,
  ],
};
