// Decides who may read the configuration through the admin port, and who may change it.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import { HttpError } from './page.js';

const PROXY_FIELDS = ['forwarded', 'x-forwarded-for', 'x-real-ip', 'via'];

/** A web page can point a name of its own at this port, but cannot make its origin an address. */
function checkHost({ headers: { host = '' } }: IncomingMessage): void {
  const name = host.replace(/:\d+$/, '').replace(/^\[|]$/g, '');
  if (name === 'localhost' || name === '' || isIP(name) !== 0) return;
  throw new HttpError(403, 'ask for this by IP address or as localhost');
}

/** Browsers set both fields, and a page cannot forge them. Other clients send neither. */
function checkOrigin({ headers }: IncomingMessage): void {
  const { origin, host, 'sec-fetch-site': site = 'none' } = headers;
  const own = origin === undefined || origin.replace(/^https?:\/\//, '') === host;
  if (own && (site === 'none' || site === 'same-origin')) return;
  throw new HttpError(403, 'a page of another origin may not ask for this');
}

/** What a proxy on this host has relayed comes from loopback too, but its client may be anywhere. */
function isLocal({ socket, headers }: IncomingMessage, onUnixSocket: boolean): boolean {
  if (PROXY_FIELDS.some((name) => name in headers)) return false;
  return onUnixSocket || /^(::1$|(::ffff:)?127\.)/.test(socket.remoteAddress ?? '');
}

/** Digests have one length, so that not even the token's length shows in the time taken. */
function digestOf(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

function unauthorized(message: string): HttpError {
  return new HttpError(401, message, { 'www-authenticate': 'Bearer' });
}

/** Each check throws the answer that a refused request gets. */
export class Guard {
  private readonly digest: Buffer | null;

  constructor(
    token: string | undefined,
    private readonly onUnixSocket: boolean,
  ) {
    this.digest = token ? digestOf(token) : null;
  }

  checkRead(request: IncomingMessage): void {
    checkHost(request);
    checkOrigin(request);
  }

  checkChange(request: IncomingMessage): void {
    checkOrigin(request);
    const { authorization } = request.headers;
    if (this.digest !== null && authorization !== undefined) {
      const given = /^Bearer +(\S+)$/i.exec(authorization)?.[1] ?? '';
      if (timingSafeEqual(digestOf(given), this.digest)) return;
      throw unauthorized('the token is wrong');
    }
    checkHost(request);
    if (isLocal(request, this.onUnixSocket)) return;
    if (this.digest !== null) throw unauthorized('a change from another host needs the token');
    throw new HttpError(403, 'changes come from loopback only, unless --admin-token-file is given');
  }
}
