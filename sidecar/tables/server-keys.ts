// Numbers for servers' names, so that the `server_key` column holds no text.

const MAX_NAMES = 65_536;
const MAX_LENGTH = 1024;

export class ServerKeys {
  private readonly numbers = new Map<string, number>();
  private readonly names = new Map<number, string>();
  private last = 0;

  /** `inUse` gives the number of each entry. */
  constructor(private readonly inUse: () => Iterable<number>) {}

  nameOf(number: number): string | undefined {
    return this.names.get(number);
  }

  /** 0, which is no server, for a name that is empty or too long. */
  numberOf(name: string): number {
    const known = this.numbers.get(name);
    if (known !== undefined || name === '' || name.length > MAX_LENGTH) return known ?? 0;
    if (this.names.size >= MAX_NAMES) this.makeRoom();
    this.numbers.set(name, ++this.last);
    this.names.set(this.last, name);
    return this.last;
  }

  /** Drops the names that no entry has, and then the oldest, until a quarter of the room is free. */
  private makeRoom(): void {
    const used = new Set(this.inUse());
    for (const spares of [true, false]) {
      for (const [number, name] of this.names) {
        if (spares ? used.has(number) : this.names.size <= 0.75 * MAX_NAMES) continue;
        this.names.delete(number);
        this.numbers.delete(name);
      }
    }
  }
}
