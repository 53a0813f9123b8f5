// The life of an HTTP/2 or HTTP/3 connection to a server: getting ready, idling, being probed, and finishing.
import type { UpstreamConnection } from './mux.js';

/** It is called once: with null when the server's settings have come, or else with why not. */
export type ReadyCallback = (problem: string | null) => void;

interface Mux extends UpstreamConnection {
  /** When the deadline passes, the mux closes. */
  setDeadline(delay: number): void;
  clearDeadline(): void;
}

export class UpstreamLife {
  uses = 0;
  probedAt = Infinity;
  /** It takes no more streams, and closes after its last. */
  private finishing = false;

  constructor(
    private readonly mux: Mux,
    private onReady: ReadyCallback | null,
  ) {}

  get takesStreams(): boolean {
    return !this.finishing && !this.probing;
  }

  get probing(): boolean {
    return this.probedAt !== Infinity;
  }

  finish(): void {
    this.finishing = true;
  }

  onStream(): void {
    this.mux.clearDeadline();
    this.uses++;
    if (this.uses > this.mux.host.maxReuse) this.finish();
  }

  onNoStreams(): void {
    const { mux } = this;
    const idleTime = this.finishing ? 0 : mux.host.onIdle(mux);
    if (idleTime === 0) mux.close();
    else mux.setDeadline(idleTime);
  }

  onProbe(): void {
    this.probedAt = this.mux.socket.driver.clock.now;
  }

  onHeard(): void {
    this.probedAt = Infinity;
  }

  onSettings(): void {
    this.report(null);
  }

  onClosed(detail: string): void {
    this.mux.host.onClosed(this.mux);
    this.report(detail);
  }

  private report(problem: string | null): void {
    const { onReady } = this;
    this.onReady = null;
    onReady?.(problem);
  }
}
