// One order at an ACME authority, from the account to the certificate.
import { createHash } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import { pause } from '../../base/pause.js';
import type { WebReply } from '../../runtime/certificates/web.js';
import { Account, jsonOf, retryAfterOf, type Problem } from './account.js';
import type { Proof, Prover } from './provers.js';
import type { AcmeSettings } from './settings.js';
import type { AcmeContext, Issued } from './provision.js';

/** The waits between looks at something that the authority is working on: two minutes in all, unless it asks for more. */
const POLLS = [250, 500, 1000, 2000, 4000, ...Array<number>(14).fill(8000)];

/** The longest that one Retry-After holds an order up. */
const MAX_WAIT = 3_600_000;

interface Challenge {
  readonly type: string;
  readonly url: string;
  readonly token?: string;
  readonly error?: Problem;
  readonly accounturi?: string;
  readonly 'issuer-domain-names'?: string[];
}

/** An order or an authorization, as the authority describes it. */
interface Progress {
  readonly status: string;
  readonly error?: Problem;
  readonly authorizations?: string[];
  readonly finalize: string;
  readonly certificate: string;
  readonly identifier?: { value: string };
  readonly challenges?: Challenge[];
}

interface OpenChallenge {
  readonly authorization: string;
  readonly url: string;
  readonly proof: Proof;
}

export class Order {
  private readonly account: Account;

  constructor(
    private readonly context: AcmeContext,
    private readonly settings: AcmeSettings,
    accountKey: string,
    private readonly signal: AbortSignal,
  ) {
    this.account = new Account(accountKey, settings, context.web, signal);
  }

  async run(prover: Prover, oldKey: string | undefined): Promise<Issued> {
    const { account } = this;
    const { directory, domains, ips, keyType, profile } = this.settings;
    await account.open();
    const identifiers = [
      ...domains.map((value) => ({ type: 'dns' as const, value })),
      ...ips.map((value) => ({ type: 'ip' as const, value })),
    ];
    const reply = await account.post(account.urlOf('newOrder'), { identifiers, profile });
    const { authorizations = [], finalize } = jsonOf<Progress>(reply);
    const url = reply.headers.location;
    if (url === undefined) throw new Error('the authority names no order');
    if (authorizations.length > identifiers.length)
      throw new Error('the authority asks for more proofs than there are names');
    await this.authorize(authorizations, prover);
    await this.poll('the order', 'ready', url);

    const { newKey, signingRequest } = loadPart(() => import('./signing-request.js'));
    const privateKey = oldKey ?? (await newKey(keyType));
    const request = await signingRequest(privateKey, keyType, identifiers);
    await this.wait(await account.post(finalize, { csr: request.toString('base64url') }), 0);
    const { certificate } = await this.poll('the order', 'valid', url);
    const { body } = await account.post(certificate, null);
    return { directory, certificateChain: body.toString(), privateKey };
  }

  private async authorize(authorizations: readonly string[], prover: Prover): Promise<void> {
    const open: OpenChallenge[] = [];
    for (const url of authorizations) {
      const progress = jsonOf<Progress>(await this.account.post(url, null));
      if (progress.status !== 'valid') open.push(this.challengeOf(url, progress));
    }
    if (open.length === 0) return;
    try {
      await prover.publish(open.map(({ proof }) => proof));
      for (const { url } of open) await this.wait(await this.account.post(url, {}), 0);
      for (const { authorization, proof } of open)
        await this.poll(`the proof for ${proof.domain}`, 'valid', authorization);
    } finally {
      await prover.withdraw();
    }
  }

  /** The name and the token go to a hook and into a path, so neither is taken on trust. */
  private challengeOf(authorization: string, progress: Progress): OpenChallenge {
    const { challenge: wanted, domains, ips } = this.settings;
    const domain = progress.identifier?.value ?? 'no name';
    if (![...domains, ...ips].some((name) => name.replace(/^\*\./, '') === domain))
      throw new Error(`the authority asks about ${domain}, which was not ordered`);
    const challenge = progress.challenges?.find(({ type }) => type === wanted);
    const persistent = wanted === 'dns-persist-01';
    const value =
      challenge && (persistent ? this.standingValue(challenge, domain) : this.valueOf(challenge));
    if (challenge === undefined || value === undefined)
      throw new Error(`the authority offers no ${wanted} challenge for ${domain}`);
    const record = `${persistent ? '_validation-persist' : '_acme-challenge'}.${domain}.`;
    return { authorization, url: challenge.url, proof: { domain, record, value } };
  }

  private valueOf({ type, token = '' }: Challenge): string | undefined {
    if (!/^[\w-]{1,256}$/.test(token)) return undefined;
    const answer = `${token}.${this.account.thumbprint}`;
    return type === 'http-01' ? answer : createHash('sha256').update(answer).digest('base64url');
  }

  /** One record serves a name and its wildcard. */
  private standingValue(challenge: Challenge, domain: string): string | undefined {
    const [issuer = ''] = challenge['issuer-domain-names'] ?? [];
    const { accounturi = this.account.url ?? '' } = challenge;
    if (!/^\w[\w.-]{0,252}$/.test(issuer) || !/^[!#-:<-~]{1,1000}$/.test(accounturi))
      return undefined;
    const policy = this.settings.domains.includes(`*.${domain}`) ? '; policy=wildcard' : '';
    return `${issuer}; accounturi=${accounturi}${policy}`;
  }

  /** For as long as the reply asks, and at least for `usual`. */
  private async wait(reply: WebReply, usual: number): Promise<void> {
    const delay = Math.max(usual, Math.min(retryAfterOf(reply), MAX_WAIT));
    if (delay > 0) await pause(this.context.driver.clock, delay, this.signal);
  }

  private async poll(what: string, goal: string, url: string): Promise<Progress> {
    for (const delay of POLLS) {
      const reply = await this.account.post(url, null);
      const progress = jsonOf<Progress>(reply);
      const { status, error, challenges = [] } = progress;
      if (status === goal) return progress;
      if (status !== 'pending' && status !== 'processing') {
        const cause = error ?? challenges.find((one) => one.error)?.error;
        throw new Error(`${what} is ${status}: ${cause?.detail ?? 'no reason is given'}`);
      }
      await this.wait(reply, delay);
    }
    throw new Error(`${what} is still not ${goal} after ${POLLS.length} looks`);
  }
}
