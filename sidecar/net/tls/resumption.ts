// How a listener lets sessions resume: by tickets under keys that it is given, or by their ids.
import { createHash } from 'node:crypto';
import type { SecureContextOptions, Server } from 'node:tls';
import { EXTENSIONS, type Hello } from './hello.js';

const PRE_SHARED_KEY = 41;
/** The lengths of the list and of its first identity. */
const IDENTITY_OFFSET = 4;
const KEY_NAME = 16;
/** Node takes a name, and keys for HMAC and AES-128. A key for AES-256 is longer, and its start serves. */
const NODE_KEY = 48;
export const TICKET_KEYS_IN_USE = 3;

/** Takes lines of base64, and gives those that are in use, oldest first. The errors quote no key. */
export function parseTicketKeys(text: string): Buffer[] {
  const lines = text.split(/\r?\n/).filter((line) => line !== '');
  const keys = lines.map((line) => Buffer.from(line, 'base64'));
  const bad = keys.findIndex(
    ({ length }) => ![48, 80].includes(length) || length !== keys[0].length,
  );
  if (bad >= 0) throw new Error(`key ${bad + 1} is wrong: all have 48 bytes or all 80, in base64`);
  if (keys.length < TICKET_KEYS_IN_USE) throw new Error(`give at least ${TICKET_KEYS_IN_USE} keys`);
  return keys.slice(-TICKET_KEYS_IN_USE);
}

/** Node has one key to a context. So a client meets that of its ticket, or else the last but one. */
export function ticketKeyFor(hello: Hello | null, keys: readonly Buffer[]): number {
  const ticket =
    hello?.extensions.get(PRE_SHARED_KEY)?.subarray(IDENTITY_OFFSET) ??
    hello?.extensions.get(EXTENSIONS.sessionTicket);
  const name = ticket?.subarray(0, KEY_NAME);
  const index = keys.findIndex((key) => name?.equals(key.subarray(0, KEY_NAME)));
  return index < 0 ? TICKET_KEYS_IN_USE - 2 : index;
}

/** A resumed session is not verified again, so it must not pass to a context that trusts other clients. */
export function ticketTerms(
  key: Buffer,
  { cert, ca, crl, allowPartialTrustChain }: SecureContextOptions,
  asksForCertificate: boolean,
): SecureContextOptions {
  const terms = JSON.stringify([cert, ca, crl, allowPartialTrustChain, asksForCertificate]);
  return {
    ticketKeys: key.subarray(0, NODE_KEY),
    sessionIdContext: createHash('sha256').update(terms).digest('hex').slice(0, 32),
  };
}

/** One for a bind. A session resumes only in the context that made it. */
export class SessionCache {
  /** The oldest comes first. */
  private readonly sessions = new Map<string, Buffer>();
  private contexts = 0;

  constructor(private readonly size: number) {}

  serve(server: Server): void {
    const { sessions, size } = this;
    const context = this.contexts++;
    const keyOf = (id: Buffer): string => `${context} ${id.toString('latin1')}`;
    server.on('resumeSession', (id, answer) => answer(null, sessions.get(keyOf(id)) ?? null));
    server.on('newSession', (id, session, done) => {
      sessions.set(keyOf(id), session);
      if (sessions.size > size) sessions.delete(sessions.keys().next().value as string);
      done();
    });
  }
}
