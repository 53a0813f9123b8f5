// A server's recent latency: it jumps to a peak at once, and sinks slowly.

/** What is assumed of a server that has not answered yet. */
const USUAL = 30;
/** In this time, old measurements fade to about a third. */
const DECAY = 10_000;
/** A failure counts as at least this slow, or a server that fails fast would draw the traffic. */
export const FAILURE_LATENCY = 1000;

export class PeakLatency {
  private value = USUAL;
  private measured = false;

  constructor(private at: number) {}

  /** Without traffic it fades too, so that a server which was slow gets another chance. */
  read(now: number): number {
    return this.value * Math.exp((this.at - now) / DECAY);
  }

  add(latency: number, now: number): void {
    const kept = Math.exp((this.at - now) / DECAY);
    this.value =
      !this.measured || latency > this.value * kept
        ? latency
        : this.value * kept + latency * (1 - kept);
    this.measured = true;
    this.at = now;
  }
}
