// Chooses among a listener's certificates, by the name and the algorithms in a client's hello.
import { canonicalHost } from '../host-name.js';
import type { Hello } from './hello.js';
import type { Secrets } from './secrets.js';

export interface Candidate {
  readonly secret: string;
  /** In place of those of its certificate. */
  readonly names: readonly string[] | undefined;
}

/** The kinds of key that a client can take. */
export interface Abilities {
  readonly ecdsa: boolean;
  readonly rsa: boolean;
}

export const ANY_KEY: Abilities = { ecdsa: true, rsa: true };

/** The low byte of a signature scheme that is ECDSA. */
const ECDSA = 3;
/** The high byte of the suites of TLS 1.3, which suit every key. */
const ANY_KEY_SUITE = 0x13;
/** The ECDHE_ECDSA suites with AES or ChaCha20, in IANA's registry. */
const ECDSA_SUITES = new Set([
  0xc009, 0xc00a, 0xc023, 0xc024, 0xc02b, 0xc02c, 0xc0ac, 0xc0ad, 0xc0ae, 0xc0af, 0xcca9,
]);

function codesOf(list: Buffer): number[] {
  return Array.from({ length: list.length >> 1 }, (_, at) => list.readUInt16BE(at * 2));
}

/** A client of TLS 1.2 may list ECDSA among its signatures, and yet have no cipher that goes with it. */
export function abilitiesOf(hello: Hello | null): Abilities {
  if (hello?.signatureAlgorithms === undefined) return { ecdsa: false, rsa: true };
  const schemes = codesOf(hello.signatureAlgorithms);
  const isEcdsa = (scheme: number): boolean => (scheme & 0xff) === ECDSA;
  const hasCipher = codesOf(hello.cipherSuites).some(
    (suite) => suite >> 8 === ANY_KEY_SUITE || ECDSA_SUITES.has(suite),
  );
  return { ecdsa: hasCipher && schemes.some(isEcdsa), rsa: !schemes.every(isEcdsa) };
}

export class Chooser<T extends Candidate> {
  private index: { version: number; byName: Map<string, T[]> } | null = null;

  constructor(
    private readonly all: readonly T[],
    /** The kind of key counts for more than whether the name is exact. */
    private readonly keyFirst: boolean,
  ) {}

  /** Undefined if none has the name. */
  named(asked: string, abilities: Abilities, secrets: Secrets): T | undefined {
    const name = canonicalHost(asked);
    const byName = this.byName(secrets);
    const exact = byName.get(name) ?? [];
    const wildcards = (byName.get(name.replace(/^[^.]+(?=\.)/, '*')) ?? []).filter(
      ({ names }) => !names?.includes(`!${name}`),
    );
    const groups = this.keyFirst ? [[...exact, ...wildcards]] : [exact, wildcards];
    return this.best(groups, abilities, secrets);
  }

  /** Among those that are marked as defaults; undefined if there are none. */
  marked(abilities: Abilities, secrets: Secrets): T | undefined {
    return this.best([this.byName(secrets).get('*') ?? []], abilities, secrets);
  }

  /** The first group that has one for this client decides, and within it ECDSA comes before RSA. */
  private best(groups: T[][], { ecdsa, rsa }: Abilities, secrets: Secrets): T | undefined {
    const all = groups.flat();
    if (all.length < 2) return all[0];
    const isEcdsa = ({ secret }: T): boolean => secrets.need(secret).keyType === 'ec';
    for (const group of groups) {
      const found = (ecdsa && group.find(isEcdsa)) || (rsa && group.find((one) => !isEcdsa(one)));
      if (found) return found;
    }
    return all[0];
  }

  private byName(secrets: Secrets): Map<string, T[]> {
    if (this.index?.version === secrets.version) return this.index.byName;
    const byName = new Map<string, T[]>();
    for (const one of this.all) {
      for (const name of new Set(one.names ?? secrets.need(one.secret).serverNames))
        byName.set(name, [...(byName.get(name) ?? []), one]);
    }
    this.index = { version: secrets.version, byName };
    return byName;
  }
}
