// Decides when one secret's certificate is ordered, and puts what is issued in force.
import type { X509Certificate } from 'node:crypto';
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import type { Acme } from '../../model/generated/types.js';
import { alternativeNames } from '../../net/tls/identity.js';
import { Secret } from '../../net/tls/secret.js';
import type { ReadFile } from '../../runtime/certificates/provision.js';
import { oneLine } from '../../runtime/certificates/web.js';
import { Refused } from './account.js';
import type { Archive } from './archive.js';
import { Order } from './order.js';
import { DnsProver, HttpProver, recordOf, type Prover } from './provers.js';
import type { AcmeContext, Issued } from './provision.js';
import { compileAcme, type AcmeSettings } from './settings.js';

const HOUR = 3_600_000;
const FIRST_RETRY = 2 * 60_000;
const LAST_RETRY = 6 * HOUR;
const MAX_RETRY_AFTER = 7 * 24 * HOUR;
const LISTENER_WAIT = 250;

export interface Surroundings {
  readonly archive: Archive;
  readonly read: ReadFile;
  servesHttp(): boolean;
  /** Of the secret's resolver; none for the system's. */
  nameservers(): string[];
}

function keyTypeOf({ publicKey }: X509Certificate): string | undefined {
  const { namedCurve = '', modulusLength } = publicKey.asymmetricKeyDetails ?? {};
  if (modulusLength !== undefined) return `RSA-${modulusLength}`;
  return { prime256v1: 'P-256', secp384r1: 'P-384', secp521r1: 'P-521' }[namedCurve];
}

function lifeOf({ validFrom, validTo }: X509Certificate): number {
  return Date.parse(validTo) - Date.parse(validFrom);
}

export class Renewer {
  lastError: string | null = null;
  private readonly settings: AcmeSettings;
  /** That of the order under way. */
  private prover: Prover | null = null;
  private failures = 0;
  /** No order begins by itself before this time of the clock. */
  private restsUntil = 0;
  private timer: Timer | null = null;
  private readonly stopper = new AbortController();

  constructor(
    private readonly context: AcmeContext,
    readonly spec: Acme,
    private readonly around: Surroundings,
  ) {
    this.settings = compileAcme(spec, around.read);
    this.lookIn(0);
  }

  get state(): 'Running' | 'Stopped' | 'Scheduled' {
    if (this.prover !== null) return 'Running';
    return this.spec.manual ? 'Stopped' : 'Scheduled';
  }

  /** Milliseconds until the next order. */
  get wait(): number {
    const rest = this.restsUntil - this.context.driver.clock.tick();
    return Math.max(this.dueAt() - Date.now(), rest, 0);
  }

  /** The DNS records that the operator has yet to confirm. */
  get records(): string[] {
    return this.prover instanceof DnsProver ? this.prover.waiting.map(recordOf) : [];
  }

  confirm(domain: string): boolean {
    return this.prover instanceof DnsProver && this.prover.confirm(domain);
  }

  /** Begins an order now. None must be running. */
  renew(): void {
    this.timer?.cancel();
    this.prover = this.newProver();
    void this.attempt(this.prover);
  }

  close(): void {
    this.stopper.abort();
    this.timer?.cancel();
  }

  private newProver(): Prover {
    const { context, settings } = this;
    const { signal } = this.stopper;
    if (settings.challenge === 'http-01') return new HttpProver(context);
    return new DnsProver(context, settings, this.around.nameservers(), signal);
  }

  private lookIn(delay: number): void {
    const { clock } = this.context.driver;
    if (this.spec.manual || this.stopper.signal.aborted) return;
    clock.tick();
    this.timer = clock.after(delay, () => {
      const { wait } = this;
      // Hourly at least, as the date may jump and a given certificate may be replaced.
      if (wait > 0) return this.lookIn(Math.min(wait, HOUR));
      if (this.settings.challenge === 'http-01' && !this.around.servesHttp()) {
        this.lastError = 'no HTTP listener serves yet';
        return this.lookIn(LISTENER_WAIT);
      }
      this.renew();
    });
  }

  private covers(leaf: X509Certificate): boolean {
    const names = alternativeNames(leaf, 'DNS').map((name) => name.toLowerCase());
    const { domains, ips } = this.settings;
    return domains.every((domain) => names.includes(domain)) && ips.every((ip) => leaf.checkIP(ip));
  }

  private dueAt(): number {
    const { directory, keyType } = this.settings;
    const { issued } = this.context.provision();
    const [leaf] = this.context.secret().chain;
    if (leaf.verify(leaf.publicKey) || !this.covers(leaf)) return 0;
    if (issued && (issued.directory !== directory || keyTypeOf(leaf) !== keyType)) return 0;
    const life = lifeOf(leaf);
    return Date.parse(leaf.validTo) - Math.min(this.spec.renewBefore ?? life / 3, life * 0.9);
  }

  private async attempt(prover: Prover): Promise<void> {
    const { name, driver } = this.context;
    let rest: number;
    try {
      const { accountKey, directory } = this.settings;
      const key = accountKey ?? (await this.around.archive.accountKey(directory));
      const order = new Order(this.context, this.settings, key, this.stopper.signal);
      const issued = await order.run(prover, this.keyToReuse());
      const leaf = await this.adopt(issued);
      this.lastError = null;
      this.failures = 0;
      // Even a certificate that is due as it arrives must not make orders follow without a pause.
      rest = Math.min(lifeOf(leaf) / 10, HOUR);
      driver.diagnostics.info(
        'acme',
        `secret "${name}" has a new certificate, until ${new Date(leaf.validTo).toISOString()}`,
      );
    } catch (error) {
      if (this.stopper.signal.aborted) return;
      const backOff = Math.min(FIRST_RETRY * 2 ** this.failures, LAST_RETRY);
      this.failures++;
      const asked = error instanceof Refused ? error.retryAfter : 0;
      rest = Math.max(backOff, Math.min(asked, MAX_RETRY_AFTER));
      this.lastError = oneLine(messageOf(error));
      const next = this.spec.manual ? '' : `; the next try is in ${Math.ceil(rest / 60_000)} min`;
      driver.diagnostics.warn(
        'acme',
        `secret "${name}" has no new certificate: ${this.lastError}${next}`,
      );
    }
    this.prover = null;
    this.restsUntil = driver.clock.tick() + rest;
    this.lookIn(0);
  }

  private keyToReuse(): string | undefined {
    const { chain, key, isPlaceholder } = this.context.secret();
    const fits = !isPlaceholder && keyTypeOf(chain[0]) === this.settings.keyType;
    return this.spec.reuseKey && fits ? key : undefined;
  }

  private async adopt(issued: Issued): Promise<X509Certificate> {
    const { name, driver } = this.context;
    const [leaf] = new Secret(name, issued).chain;
    if (!this.covers(leaf)) throw new Error('the certificate lacks a name that was ordered');
    if (Date.parse(leaf.validTo) <= Date.now()) throw new Error('the certificate has expired');
    this.stopper.signal.throwIfAborted();
    await this.around.archive.keep(name, issued).catch((error) => {
      driver.diagnostics.error('acme', `secret "${name}" cannot be saved: ${messageOf(error)}`);
    });
    await this.context.provide({ issued });
    return leaf;
  }
}
