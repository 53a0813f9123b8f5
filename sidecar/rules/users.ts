// A list of users, and the check of their passwords.
import { isUtf8 } from 'node:buffer';
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type * as Bcrypt from 'bcryptjs';
import type { Clock } from '../base/clock.js';
import { loadPackage } from '../base/load.js';
import { md5Crypt } from '../base/md5-crypt.js';
import { shaCrypt } from '../base/sha-crypt.js';
import type * as spec from '../model/generated/types.js';
import { FieldError, within } from '../model/resource.js';
import { toByteString } from '../net/latin1.js';

/** A hash runs on the thread that moves all traffic. These keep one under about half a second. */
const MAX_ROUNDS = 100_000;
const MAX_COST = 12;
const MAX_PASSWORD_BYTES = 256;
/** The share of the time that wrong passwords may keep a list hashing, and the milliseconds they may take at once. */
const FAILURE_SHARE = 0.05;
const FAILURE_BURST = 250;

const SHA_CRYPT = /^\$(?:5|(6))\$(?:rounds=([1-9]\d*)\$)?([./a-z\d]{0,16})\$([./a-z\d]+)$/i;
const MD5_CRYPT = /^\$1\$([!-#%-~]{0,8})\$([./a-z\d]{22})$/i;
const BCRYPT = /^\$2[aby]\$(\d\d)\$[./A-Za-z\d]{53}$/;
const OTHER_SCHEMES: readonly [RegExp, string][] = [
  [/^\$apr1\$/, "Apache's MD5"],
  [/^\$g?y\$/, 'yescrypt'],
  [/^\$7\$/, 'scrypt'],
  [/^\$argon2/, 'Argon2'],
  [/^\$2x?\$/, 'an obsolete form of bcrypt'],
  [/^\{S?SHA\}/, 'SHA-1'],
  [/^([./a-z\d]{13}|_[./a-z\d]{19})$/i, 'DES-crypt'],
];

type Verify = (password: string) => boolean;

/** No password at all has this hash. */
export class NoHashError extends Error {}

function md5Verifier(hash: string): Verify {
  const [, salt, digest] = MD5_CRYPT.exec(hash) ?? [];
  if (digest === undefined) throw new NoHashError('the MD5-crypt hash is malformed');
  return (password) => {
    const actual = md5Crypt(Buffer.from(password), Buffer.from(salt));
    return timingSafeEqual(Buffer.from(actual), Buffer.from(digest));
  };
}

function shaVerifier(hash: string): Verify {
  const [, is512, rounds = '5000', salt, digest = ''] = SHA_CRYPT.exec(hash) ?? [];
  if (digest.length !== (is512 ? 86 : 43)) throw new NoHashError('the SHA-crypt hash is malformed');
  if (Number(rounds) < 1000 || Number(rounds) > MAX_ROUNDS)
    throw new Error(
      `the hash must have from 1000 to ${MAX_ROUNDS} rounds, as traffic waits for it`,
    );
  return (password) => {
    const actual = shaCrypt(
      is512 ? 'sha512' : 'sha256',
      Buffer.from(password),
      Buffer.from(salt),
      Number(rounds),
    );
    return timingSafeEqual(Buffer.from(actual), Buffer.from(digest));
  };
}

function bcrypt(hash: string): Verify {
  const cost = BCRYPT.exec(hash)?.[1];
  if (cost === undefined) throw new NoHashError('the bcrypt hash is malformed');
  if (Number(cost) < 4 || Number(cost) > MAX_COST)
    throw new Error(`the hash must have a cost from 4 to ${MAX_COST}, as traffic waits for it`);
  const { compareSync } = loadPackage<typeof Bcrypt>('bcryptjs');
  return (password) => compareSync(password, hash);
}

/** No message quotes the hash, which may be a password in the wrong field. */
export function verifierOf(hash: string): Verify {
  if (hash.startsWith('$1$')) return md5Verifier(hash);
  if (/^\$[56]\$/.test(hash)) return shaVerifier(hash);
  if (/^\$2[aby]\$/.test(hash)) return bcrypt(hash);
  const scheme = OTHER_SCHEMES.find(([pattern]) => pattern.test(hash))?.[1];
  const advice = 'use SHA-crypt ($5$, $6$) or bcrypt ($2a$, $2b$, $2y$)';
  if (scheme === undefined) throw new NoHashError(`this is no known hash; ${advice}`);
  throw new Error(`${scheme} is not supported; ${advice}`);
}

interface Account {
  readonly groups: readonly string[];
  /** A keyed digest of the password, or its hash's check until that has passed. So the cache is one entry a user. */
  proof: Buffer | Verify;
  hasFailed: boolean;
}

/** Names, passwords and groups are bytes, one to a character, as messages have them. */
export class UserList {
  private readonly accounts = new Map<string, Account>();
  private readonly key = randomBytes(32);
  /** When the hashing of wrong passwords so far will have been paid for. */
  private paidAt = -Infinity;

  constructor({ users = [] }: spec.UserList) {
    users.forEach((user, index) => within(['users', index], () => this.add(user)));
  }

  /** The user's groups, or undefined if the login is refused. */
  authenticate(
    name: string,
    password: string,
    clock: Pick<Clock, 'tick'>,
  ): readonly string[] | undefined {
    const bytes = Buffer.from(password, 'latin1');
    const digest = this.digest(bytes);
    const account = this.accounts.get(name);
    if (account === undefined) return undefined;
    const { proof, groups } = account;
    if (typeof proof !== 'function') return timingSafeEqual(proof, digest) ? groups : undefined;
    if (bytes.length > MAX_PASSWORD_BYTES || !isUtf8(bytes) || bytes.includes(0)) return undefined;

    const start = clock.tick();
    // Guesses at one user's password must not lock the others out, so a first try is always hashed.
    if (account.hasFailed && (this.paidAt - start) * FAILURE_SHARE > FAILURE_BURST)
      return undefined;
    if (proof(bytes.toString('utf8'))) {
      account.proof = digest;
      return groups;
    }
    account.hasFailed = true;
    this.paidAt = Math.max(this.paidAt, start) + (clock.tick() - start) / FAILURE_SHARE;
    return undefined;
  }

  private add({ name = '', password, insecurePassword = '', groups = [] }: spec.User): void {
    if (name === '' || name.includes(':'))
      throw new FieldError(['name'], 'a user needs a name, with no colon in it');
    const key = toByteString(name);
    if (this.accounts.has(key)) throw new FieldError(['name'], `there are two users "${name}"`);
    const proof =
      password === undefined
        ? this.digest(Buffer.from(insecurePassword))
        : within(['password'], () => verifierOf(password));
    this.accounts.set(key, { groups: groups.map(toByteString), proof, hasFailed: false });
  }

  private digest(password: Buffer): Buffer {
    return createHmac('sha256', this.key).update(password).digest();
  }
}
