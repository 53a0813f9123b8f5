// Keeps the OCSP response of one certificate fresh.
import type { Timer } from '../../base/clock.js';
import { messageOf } from '../../base/diagnostics.js';
import { requestFor, verifyResponse, type Staple } from '../../net/tls/ocsp.js';
import type { SecretContext } from './provision.js';
import { NO_ISSUER, type UpdateSettings } from './stapling.js';
import { oneLine } from './web.js';

const FIRST_RETRY = 60_000;

export class OcspUpdater {
  /** In milliseconds since 1970. */
  nextAt = 0;
  lastAt = 0;
  successes = 0;
  failures = 0;
  lastError: string | null = null;
  private failuresInARow = 0;
  private running: Promise<void> | null = null;
  private timer: Timer | null = null;
  private readonly stopper = new AbortController();

  constructor(
    private readonly context: SecretContext,
    private readonly settings: UpdateSettings,
  ) {
    this.schedule(0);
  }

  /** Never rejects: `lastError` has the outcome. */
  update(): Promise<void> {
    return (this.running ??= this.attempt().finally(() => (this.running = null)));
  }

  close(): void {
    this.stopper.abort();
    this.timer?.cancel();
  }

  private schedule(delay: number): void {
    const { clock } = this.context.driver;
    if (this.stopper.signal.aborted) return;
    clock.tick();
    this.timer?.cancel();
    this.nextAt = Date.now() + delay;
    this.timer = clock.after(delay, () => void this.update());
  }

  private async attempt(): Promise<void> {
    const { name, driver } = this.context;
    const { minDelay, maxDelay } = this.settings;
    try {
      const { status, expiresAt } = await this.fetch();
      [this.lastError, this.failuresInARow] = [null, 0];
      this.successes++;
      driver.diagnostics[status === 'good' ? 'info' : 'warn'](
        'ocsp',
        `secret "${name}": the responder says that its certificate is ${status}`,
      );
      this.schedule(Math.min(Math.max((expiresAt - Date.now()) / 2, minDelay), maxDelay));
    } catch (error) {
      this.lastError = oneLine(messageOf(error));
      if (this.stopper.signal.aborted) return;
      this.failures++;
      driver.diagnostics.warn('ocsp', `secret "${name}" has no new response: ${this.lastError}`);
      this.schedule(Math.min(FIRST_RETRY * 2 ** this.failuresInARow++, maxDelay));
    }
    this.lastAt = Date.now();
  }

  private async fetch(): Promise<Staple> {
    const { context, settings } = this;
    const { signal } = this.stopper;
    const { chain, issuer } = context.secret();
    const [leaf] = chain;
    const url = settings.responder ?? /^OCSP - URI:(https?:\S+)$/m.exec(leaf.infoAccess ?? '')?.[1];
    if (url === undefined) throw new Error('its certificate names no responder');
    if (issuer === undefined) throw new Error(NO_ISSUER);
    const { status, body } = await context.web.send(new URL(url), {
      method: 'POST',
      contentType: 'application/ocsp-request',
      body: await requestFor(leaf, issuer),
      timeout: settings.timeout,
      signal,
    });
    if (status !== 200) throw new Error(`${url} answers with status ${status}`);
    const staple = verifyResponse(body, leaf, issuer);
    const current = context.secret().staple;
    if (current !== undefined && staple.thisUpdate < current.thisUpdate)
      throw new Error('it is older than the one in use');
    if (!current?.der.equals(body))
      await context.provide({ ocspResponse: body.toString('base64') });
    return staple;
  }
}
