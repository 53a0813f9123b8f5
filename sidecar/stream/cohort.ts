// Counts the streams that began between two updates, so that what the later one removed can wait for them.
export class Cohort {
  /** Those whose response has not begun. */
  streams = 0;
  /** Null while new streams still join it. */
  onEmpty: (() => void) | null = null;

  leave(): void {
    if (--this.streams === 0) this.onEmpty?.();
  }
}
