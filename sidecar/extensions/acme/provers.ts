// The ways to put the proof of a name where an ACME authority will look.
import { execFile } from 'node:child_process';
import { messageOf } from '../../base/diagnostics.js';
import { pause } from '../../base/pause.js';
import { oneLine } from '../../runtime/certificates/web.js';
import type { AcmeSettings } from './settings.js';
import type { AcmeContext } from './provision.js';

const OPERATOR_WAIT = 24 * 3_600_000;
const MAX_HOOK_OUTPUT = 64 * 1024;

export interface Proof {
  readonly domain: string;
  readonly value: string;
}

/** Each serves one order. */
export interface Prover {
  /** Resolves when the authority may look. */
  publish(proofs: readonly Proof[]): Promise<void>;
  withdraw(): Promise<void>;
}

export function recordOf({ domain, value }: Proof): string {
  return `_acme-challenge.${domain}. TXT "${value}"`;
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

export class HookProver implements Prover {
  private readonly added: Proof[] = [];

  constructor(
    private readonly context: AcmeContext,
    private readonly program: string,
    private readonly settings: AcmeSettings,
    private readonly signal: AbortSignal,
  ) {}

  async publish(proofs: readonly Proof[]): Promise<void> {
    for (const proof of proofs) {
      this.added.push(proof);
      await this.run('add', proof, this.signal);
    }
    await pause(this.context.driver.clock, this.settings.dnsDelay, this.signal);
  }

  async withdraw(): Promise<void> {
    const { name, driver } = this.context;
    for (const proof of this.added) {
      await this.run('remove', proof).catch((error) =>
        driver.diagnostics.warn('acme', `secret "${name}": ${oneLine(messageOf(error))}`),
      );
    }
  }

  private run(verb: string, { domain, value }: Proof, signal?: AbortSignal): Promise<void> {
    const { program } = this;
    const { timeout } = this.settings;
    const options = { signal, timeout, killSignal: 'SIGKILL', maxBuffer: MAX_HOOK_OUTPUT } as const;
    return new Promise((resolve, reject) => {
      execFile(program, [verb, `_acme-challenge.${domain}.`, value], options, (error, _, said) => {
        if (error === null) return resolve();
        const outcome = error.killed ? 'was stopped' : `has failed (${error.code ?? error.signal})`;
        reject(new Error(`"${program} ${verb}" ${outcome} ${said}`.trim()));
      });
    });
  }
}

/** Tells the operator, and waits for their word. */
export class OperatorProver implements Prover {
  waiting: readonly Proof[] = [];
  private readonly confirmed = new AbortController();

  constructor(
    private readonly context: AcmeContext,
    private readonly settings: AcmeSettings,
    private readonly signal: AbortSignal,
  ) {}

  async publish(proofs: readonly Proof[]): Promise<void> {
    const { name, driver } = this.context;
    this.waiting = proofs;
    for (const proof of proofs) {
      driver.diagnostics.warn(
        'acme',
        `secret "${name}": publish ${recordOf(proof)}, and then run "acme challenge_ready ${name} domain ${proof.domain}"`,
      );
    }
    const either = AbortSignal.any([this.signal, this.confirmed.signal]);
    await pause(driver.clock, OPERATOR_WAIT, either).catch(() => this.signal.throwIfAborted());
    if (this.waiting.length > 0) throw new Error('no "acme challenge_ready" has come in a day');
    await pause(driver.clock, this.settings.dnsDelay, this.signal);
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
    this.waiting = [];
  }
}
