// The work that goes on for secrets: one job for each, which is begun anew when what it was made from changes.

export class Jobs<T extends { close(): void }> extends Map<string, T> {
  private readonly stamps = new Map<string, string>();

  /** With `from` undefined, the secret has no job. */
  keep(name: string, from: unknown, make: () => T): void {
    const stamp = JSON.stringify(from);
    if (this.stamps.get(name) === stamp) return;
    this.end(name);
    if (from === undefined) return;
    this.set(name, make());
    this.stamps.set(name, stamp);
  }

  end(name: string): void {
    this.get(name)?.close();
    this.delete(name);
    this.stamps.delete(name);
  }

  endAll(): void {
    for (const name of [...this.keys()]) this.end(name);
  }
}
