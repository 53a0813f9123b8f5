// The latest lines, within a number of bytes, for readers that each go at their own pace.

/** What a line costs beside its bytes, so that a flood of empty ones is bounded too. */
const OVERHEAD = 8;

export class Backlog {
  /** Lines are numbered from 0: the oldest that is kept, and the next to come. */
  first = 0;
  end = 0;
  /** Each is called after every new line. */
  readonly watchers = new Set<() => void>();
  private readonly lines = new Map<number, string>();
  private bytes = 0;

  constructor(private size: number) {}

  at(number: number): string {
    return this.lines.get(number) as string;
  }

  add(line: string): void {
    // A copy, since a string that was cut from a request would keep all of that alive.
    this.lines.set(this.end++, Buffer.from(line, 'latin1').toString('latin1'));
    this.bytes += line.length + OVERHEAD;
    for (const watcher of this.watchers) watcher();
    this.resize(this.size);
  }

  /** The newest line stays whatever its length, unless the size is 0. */
  resize(size: number): void {
    this.size = size;
    while (this.bytes > size && (this.lines.size > 1 || size === 0)) this.dropOldest();
  }

  dropBefore(number: number): void {
    while (this.first < number) this.dropOldest();
  }

  private dropOldest(): void {
    this.bytes -= this.at(this.first).length + OVERHEAD;
    this.lines.delete(this.first++);
  }
}
