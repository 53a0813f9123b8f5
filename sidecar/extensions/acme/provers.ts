// The ways to put the proof of a name where an ACME authority will look.
import { execFile } from 'node:child_process';
import { messageOf } from '../../base/diagnostics.js';
import { pause } from '../../base/pause.js';
import { oneLine } from '../../runtime/certificates/web.js';
import { arePublished } from './lookout.js';
import type { AcmeSettings } from './settings.js';
import type { AcmeContext } from './provision.js';

const OPERATOR_WAIT = 24 * 3_600_000;
const MIN_LOOK_INTERVAL = 100;
const MAX_HOOK_OUTPUT = 64 * 1024;

export interface Proof {
  readonly domain: string;
  /** The name of its TXT record, with the last dot. */
  readonly record: string;
  readonly value: string;
}

/** Each serves one order. */
export interface Prover {
  /** Resolves when the authority may look. */
  publish(proofs: readonly Proof[]): Promise<void>;
  withdraw(): Promise<void>;
}

export function recordOf({ record, value }: Proof): string {
  return `${record} TXT "${value}"`;
}

export class HttpProver implements Prover {
  private answers: readonly string[] = [];

  constructor(private readonly context: AcmeContext) {}

  publish(proofs: readonly Proof[]): Promise<void> {
    this.answers = proofs.map(({ value }) => value);
    return this.context.provide({ answers: this.answers });
  }

  async withdraw(): Promise<void> {
    // A later order may have put its own there.
    if (this.context.provision().answers === this.answers)
      await this.context.provide({ answers: [] });
  }
}

/** Has a hook or the operator publish TXT records, and waits until they are ready. */
export class DnsProver implements Prover {
  /** Those that are not known to be published. */
  waiting: readonly Proof[] = [];
  private readonly added: Proof[] = [];
  private readonly confirmed = new AbortController();

  constructor(
    private readonly context: AcmeContext,
    private readonly settings: AcmeSettings,
    private readonly nameservers: readonly string[],
    private readonly signal: AbortSignal,
  ) {}

  async publish(proofs: readonly Proof[]): Promise<void> {
    const { ready, dnsHook, dnsDelay } = this.settings;
    if (this.isPersistent && (await arePublished(proofs, this.nameservers, true))) return;
    if (dnsHook === undefined || ready.includes('cli')) this.announce(proofs);
    if (dnsHook !== undefined) await this.add(dnsHook, proofs);
    if (ready.includes('cli')) await this.awaitOperator();
    if (ready.includes('delay')) await pause(this.context.driver.clock, dnsDelay, this.signal);
    if (ready.includes('dns')) await this.awaitRecords(proofs);
    this.waiting = [];
  }

  /** A name and its wildcard share the record's name, so one word stands for both. False if none waits. */
  confirm(domain: string): boolean {
    const before = this.waiting.length;
    const base = domain.toLowerCase().replace(/^\*\./, '');
    this.waiting = this.waiting.filter((proof) => proof.domain !== base);
    if (before > 0 && this.waiting.length === 0) this.confirmed.abort();
    return this.waiting.length < before;
  }

  async withdraw(): Promise<void> {
    const { name, driver } = this.context;
    const { dnsHook } = this.settings;
    this.waiting = [];
    if (dnsHook === undefined || this.isPersistent) return;
    for (const proof of this.added) {
      await this.run(dnsHook, 'remove', proof).catch((error) =>
        driver.diagnostics.warn('acme', `secret "${name}": ${oneLine(messageOf(error))}`),
      );
    }
  }

  private get isPersistent(): boolean {
    return this.settings.challenge === 'dns-persist-01';
  }

  private announce(proofs: readonly Proof[]): void {
    const { name, driver } = this.context;
    this.waiting = proofs;
    for (const proof of proofs) {
      const command = `acme challenge_ready ${name} domain ${proof.domain}`;
      const then = this.settings.ready.includes('cli') ? `, and then run "${command}"` : '';
      driver.diagnostics.warn('acme', `secret "${name}": publish ${recordOf(proof)}${then}`);
    }
  }

  private async add(hook: string, proofs: readonly Proof[]): Promise<void> {
    for (const proof of proofs) {
      this.added.push(proof);
      await this.run(hook, 'add', proof, this.signal);
    }
  }

  private async awaitOperator(): Promise<void> {
    const { clock } = this.context.driver;
    if (this.waiting.length === 0) return;
    const either = AbortSignal.any([this.signal, this.confirmed.signal]);
    await pause(clock, OPERATOR_WAIT, either).catch(() => this.signal.throwIfAborted());
    if (this.waiting.length > 0) throw new Error('no "acme challenge_ready" has come in a day');
  }

  private async awaitRecords(proofs: readonly Proof[]): Promise<void> {
    const { clock } = this.context.driver;
    const interval = Math.max(this.settings.dnsDelay, MIN_LOOK_INTERVAL);
    const deadline = clock.tick() + this.settings.dnsTimeout;
    while (!(await arePublished(proofs, this.nameservers, this.isPersistent))) {
      if (clock.tick() + interval > deadline)
        throw new Error(`the DNS still does not have ${proofs.map(recordOf).join(' and ')}`);
      await pause(clock, interval, this.signal);
    }
  }

  private run(
    program: string,
    verb: string,
    { record, value }: Proof,
    signal?: AbortSignal,
  ): Promise<void> {
    const { timeout } = this.settings;
    const options = { signal, timeout, killSignal: 'SIGKILL', maxBuffer: MAX_HOOK_OUTPUT } as const;
    return new Promise((resolve, reject) => {
      execFile(program, [verb, record, value], options, (error, _, said) => {
        if (error === null) return resolve();
        const outcome = error.killed ? 'was stopped' : `has failed (${error.code ?? error.signal})`;
        reject(new Error(`"${program} ${verb}" ${outcome} ${said}`.trim()));
      });
    });
  }
}
