// Signed requests to an ACME authority (RFC 8555), as one account.
//
// The acme-client package is not used: it brings an older @peculiar/x509, and two of those in a process break each other.
import {
  createHash,
  createHmac,
  createPrivateKey,
  createPublicKey,
  sign,
  type KeyObject,
} from 'node:crypto';
import type { Web, WebReply } from '../../runtime/certificates/web.js';
import type { AcmeSettings } from './settings.js';

const MAX_BAD_NONCES = 5;
const CURVE_BITS: Record<string, number | undefined> = { 'P-256': 256, 'P-384': 384, 'P-521': 512 };

export interface Problem {
  readonly type?: string;
  readonly detail?: string;
}

type Directory = Record<'newNonce' | 'newAccount' | 'newOrder', string>;

/** How long the authority asks us to wait, in milliseconds; 0 if it does not say. */
export function retryAfterOf({ headers }: WebReply): number {
  const wait = headers['retry-after'] ?? '';
  return (/^\d+$/.test(wait) ? 1000 * +wait : Date.parse(wait) - Date.now()) || 0;
}

/** The authority has said no. */
export class Refused extends Error {
  readonly type: string | undefined;
  /** How long it has asked us to stay away, in milliseconds. */
  readonly retryAfter: number;

  constructor(reply: WebReply) {
    const isProblem = reply.headers['content-type']?.includes('json');
    const { type, detail = 'no reason is given' } = isProblem ? jsonOf<Problem>(reply) : {};
    super(`the authority refuses with status ${reply.status}: ${detail}`);
    this.type = type;
    this.retryAfter = retryAfterOf(reply);
  }
}

export function jsonOf<T>({ body }: WebReply): T {
  try {
    return { ...JSON.parse(body.toString()) };
  } catch (error) {
    throw new Error("the authority's reply is not JSON", { cause: error });
  }
}

const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');

/** A JWS. Without content it is ACME's way to read. */
function envelope(
  header: object,
  content: object | null,
  signer: (text: Buffer) => Buffer,
): object {
  const [head, payload] = [encode(header), content === null ? '' : encode(content)];
  const signature = signer(Buffer.from(`${head}.${payload}`)).toString('base64url');
  return { protected: head, payload, signature };
}

export class Account {
  readonly thumbprint: string;
  private readonly key: KeyObject;
  private readonly jwk: object;
  private readonly algorithm: string;
  private directory: Partial<Directory> = {};
  /** Known once it is open. */
  url: string | undefined;
  private nonce: string | undefined;

  constructor(
    pem: string,
    private readonly settings: AcmeSettings,
    private readonly web: Web,
    private readonly signal: AbortSignal,
  ) {
    this.key = createPrivateKey(pem);
    const { crv, e, kty, n, x, y } = createPublicKey(this.key).export({ format: 'jwk' });
    // A thumbprint is of the members in this order.
    this.jwk = { crv, e, kty, n, x, y };
    this.thumbprint = createHash('sha256').update(JSON.stringify(this.jwk)).digest('base64url');
    this.algorithm = crv === undefined ? 'RS256' : `ES${CURVE_BITS[crv]}`;
  }

  /** Registers the key, or finds the account that it has. */
  async open(): Promise<void> {
    const { directory, contacts: contact } = this.settings;
    this.directory = jsonOf(await this.send('GET', directory));
    const url = this.urlOf('newAccount');
    const reply = await this.post(url, {
      termsOfServiceAgreed: true,
      contact,
      externalAccountBinding: this.binding(url),
    });
    this.url = reply.headers.location;
    if (this.url === undefined) throw new Error('the authority names no account');
    if (`${jsonOf<{ contact?: string[] }>(reply).contact ?? []}` !== `${contact}`)
      await this.post(this.url, { contact });
  }

  urlOf(name: keyof Directory): string {
    const url = this.directory[name];
    if (url === undefined) throw new Error(`the directory has no ${name}`);
    return url;
  }

  async post(url: string, content: object | null): Promise<WebReply> {
    const { key, jwk, algorithm: alg, url: kid } = this;
    const signer = (text: Buffer): Buffer =>
      sign(`sha${alg.slice(2)}`, text, { key, dsaEncoding: 'ieee-p1363' });
    for (let tries = 1; ; tries++) {
      if (this.nonce === undefined) await this.send('HEAD', this.urlOf('newNonce'));
      const header = { alg, url, nonce: this.nonce, ...(kid === undefined ? { jwk } : { kid }) };
      try {
        return await this.send('POST', url, JSON.stringify(envelope(header, content, signer)));
      } catch (error) {
        const isStale = error instanceof Refused && error.type?.endsWith(':badNonce');
        if (!isStale || tries === MAX_BAD_NONCES) throw error;
      }
    }
  }

  private binding(url: string): object | undefined {
    const { externalAccount } = this.settings;
    if (externalAccount === undefined) return undefined;
    const key = Buffer.from(externalAccount.hmacKey, 'base64url');
    const { alg, kid } = externalAccount;
    return envelope({ alg, kid, url }, this.jwk, (text) =>
      createHmac(`sha${alg.slice(2)}`, key)
        .update(text)
        .digest(),
    );
  }

  private async send(method: string, url: string, body?: string): Promise<WebReply> {
    if (!`${url}`.startsWith('https://'))
      throw new Error(`the authority names ${url}, which is not an https URL`);
    const { directoryCa: ca, timeout } = this.settings;
    const request = { method, contentType: 'application/jose+json', body, ca, timeout };
    const reply = await this.web.send(new URL(url), { ...request, signal: this.signal });
    this.nonce = reply.headers['replay-nonce']?.toString();
    if (reply.status >= 300) throw new Refused(reply);
    return reply;
  }
}
