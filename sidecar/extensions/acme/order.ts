// One order at an ACME authority, from the account to the certificate.
import { createHash } from 'node:crypto';
import { loadPart } from '../../base/load.js';
import { pause } from '../../base/pause.js';
import { Account, jsonOf, type Problem } from './account.js';
import type { Proof, Prover } from './provers.js';
import type { AcmeSettings } from './settings.js';
import type { AcmeContext, Issued } from './provision.js';

/** The waits between looks at something that the authority is working on: two minutes in all. */
const POLLS = [250, 500, 1000, 2000, 4000, ...Array<number>(14).fill(8000)];

/** An order or an authorization, as the authority describes it. */
interface Progress {
  readonly status: string;
  readonly error?: Problem;
  readonly authorizations?: string[];
  readonly finalize: string;
  readonly certificate: string;
  readonly identifier?: { value: string };
  readonly challenges?: { type: string; url: string; token?: string; error?: Problem }[];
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
    const { directory, domains, keyType } = this.settings;
    await account.open();
    const identifiers = domains.map((value) => ({ type: 'dns', value }));
    const reply = await account.post(account.urlOf('newOrder'), { identifiers });
    const { authorizations = [], finalize } = jsonOf<Progress>(reply);
    const url = reply.headers.location;
    if (url === undefined) throw new Error('the authority names no order');
    if (authorizations.length > domains.length)
      throw new Error('the authority asks for more proofs than there are names');
    await this.authorize(authorizations, prover);
    await this.poll('the order', 'ready', url);

    const { newKey, signingRequest } = loadPart(() => import('./signing-request.js'));
    const privateKey = oldKey ?? (await newKey(keyType));
    const request = await signingRequest(privateKey, keyType, domains);
    await account.post(finalize, { csr: request.toString('base64url') });
    const { certificate } = await this.poll('the order', 'valid', url);
    const { body } = await account.post(certificate, null);
    return { directory, certificateChain: body.toString(), privateKey };
  }

  private async authorize(authorizations: readonly string[], prover: Prover): Promise<void> {
    const open: OpenChallenge[] = [];
    for (const url of authorizations) {
      const progress = await this.read(url);
      if (progress.status !== 'valid') open.push(this.challengeOf(url, progress));
    }
    if (open.length === 0) return;
    try {
      await prover.publish(open.map(({ proof }) => proof));
      for (const { url } of open) await this.account.post(url, {});
      for (const { authorization, proof } of open)
        await this.poll(`the proof for ${proof.domain}`, 'valid', authorization);
    } finally {
      await prover.withdraw();
    }
  }

  /** The name and the token go to a hook and into a path, so neither is taken on trust. */
  private challengeOf(authorization: string, { identifier, challenges }: Progress): OpenChallenge {
    const { challenge: wanted, domains } = this.settings;
    const domain = identifier?.value ?? 'no name';
    if (!domains.some((name) => name.replace(/^\*\./, '') === domain))
      throw new Error(`the authority asks about ${domain}, which was not ordered`);
    const challenge = challenges?.find(({ type }) => type === wanted);
    if (challenge === undefined || !/^[\w-]{1,256}$/.test(challenge.token ?? ''))
      throw new Error(`the authority offers no ${wanted} challenge for ${domain}`);
    const answer = `${challenge.token}.${this.account.thumbprint}`;
    const value =
      wanted === 'http-01' ? answer : createHash('sha256').update(answer).digest('base64url');
    return { authorization, url: challenge.url, proof: { domain, value } };
  }

  private async read(url: string): Promise<Progress> {
    return jsonOf(await this.account.post(url, null));
  }

  private async poll(what: string, goal: string, url: string): Promise<Progress> {
    for (const delay of POLLS) {
      const progress = await this.read(url);
      const { status, error, challenges = [] } = progress;
      if (status === goal) return progress;
      if (status !== 'pending' && status !== 'processing') {
        const cause = error ?? challenges.find((one) => one.error)?.error;
        throw new Error(`${what} is ${status}: ${cause?.detail ?? 'no reason is given'}`);
      }
      await pause(this.context.driver.clock, delay, this.signal);
    }
    throw new Error(`${what} is still not ${goal} after two minutes`);
  }
}
