// The structures that find the entry of a pattern set which matches a sample.
import { Ip } from '../../net/ip.js';
import { embeddedV4, parseBounded, toIp, type Sample } from '../sample.js';

export interface Entry {
  /** Higher for a later entry. */
  readonly id: number;
  readonly key: string;
  value: string;
}

export interface Index {
  /** Throws, having changed nothing, if the key is no pattern of this kind. */
  add(entry: Entry): void;
  remove(entry: Entry): void;
  find(sample: Sample): Entry | undefined;
}

/** Entries by key, the earliest first. Most keys have one, and are spared a list. */
export class Buckets<K> {
  private readonly map = new Map<K, Entry | Entry[]>();

  get size(): number {
    return this.map.size;
  }

  first(key: K): Entry | undefined {
    const found = this.map.get(key);
    return Array.isArray(found) ? found[0] : found;
  }

  all(key: K): Entry[] {
    return [this.map.get(key) ?? []].flat();
  }

  add(key: K, entry: Entry): void {
    const found = this.map.get(key);
    if (Array.isArray(found)) found.push(entry);
    else this.map.set(key, found === undefined ? entry : [found, entry]);
  }

  remove(key: K, entry: Entry): void {
    const rest = this.all(key).filter((other) => other !== entry);
    if (rest.length === 0) this.map.delete(key);
    else this.map.set(key, rest);
  }
}

export type ReadText = (sample: Sample) => string;

export class ExactIndex implements Index {
  private readonly entries = new Buckets<string>();

  constructor(
    private readonly parse: (key: string) => string,
    private readonly read: ReadText,
  ) {}

  add(entry: Entry): void {
    this.entries.add(this.parse(entry.key), entry);
  }

  remove(entry: Entry): void {
    this.entries.remove(this.parse(entry.key), entry);
  }

  find(sample: Sample): Entry | undefined {
    return this.entries.first(this.read(sample));
  }
}

/** One lookup for each distinct length. The longest prefix wins, and the earliest suffix. */
export class AffixIndex implements Index {
  private readonly entries = new Buckets<string>();
  private readonly counts = new Map<number, number>();
  private lengths: number[] = [];

  constructor(
    private readonly atStart: boolean,
    private readonly read: ReadText,
  ) {}

  add(entry: Entry): void {
    this.entries.add(this.read(entry.key), entry);
    this.count(entry.key.length, 1);
  }

  remove(entry: Entry): void {
    this.entries.remove(this.read(entry.key), entry);
    this.count(entry.key.length, -1);
  }

  find(sample: Sample): Entry | undefined {
    const text = this.read(sample);
    let best: Entry | undefined;
    for (const length of this.lengths) {
      if (length > text.length) continue;
      const found = this.entries.first(
        this.atStart ? text.slice(0, length) : text.slice(text.length - length),
      );
      if (found === undefined) continue;
      if (this.atStart) return found;
      if (best === undefined || found.id < best.id) best = found;
    }
    return best;
  }

  private count(length: number, change: number): void {
    const count = (this.counts.get(length) ?? 0) + change;
    if (count === 0) this.counts.delete(length);
    else this.counts.set(length, count);
    if (this.counts.size !== this.lengths.length)
      this.lengths = [...this.counts.keys()].sort((a, b) => b - a);
  }
}

/** Tries each pattern in turn. */
export class ListIndex<T> implements Index {
  private readonly tests = new Map<Entry, (subject: T) => boolean>();

  constructor(
    private readonly parse: (key: string) => (subject: T) => boolean,
    private readonly read: (sample: Sample) => T | undefined,
  ) {}

  add(entry: Entry): void {
    this.tests.set(entry, this.parse(entry.key));
  }

  remove(entry: Entry): void {
    this.tests.delete(entry);
  }

  find(sample: Sample): Entry | undefined {
    const subject = this.read(sample);
    if (subject === undefined) return undefined;
    for (const [entry, test] of this.tests) if (test(subject)) return entry;
    return undefined;
  }
}

/** A length in bits, or an address of the same family. */
export function parseMask(text: string, size: number): Ip {
  const mask = Ip.parse(text) ?? Ip.mask(parseBounded(text, 0, size * 8), size);
  if (mask.bytes.length !== size)
    throw new Error(`the mask ${text} is of the other address family`);
  return mask;
}

/** As inet_aton reads it: the last number fills the bytes that are left, and a leading 0 means octal. */
function parseShortV4(text: string): Ip | undefined {
  if (!/^(0[0-7]*|[1-9]\d*)(\.(0[0-7]*|[1-9]\d*)){0,3}$/.test(text)) return undefined;
  const parts = text.split('.').map((part) => parseInt(part, part.startsWith('0') ? 8 : 10));
  const last = parts.pop() as number;
  const left = 4 - parts.length;
  if (last >= 256 ** left || parts.some((part) => part > 255)) return undefined;
  const bytes = Buffer.concat([Buffer.from(parts)], 4);
  bytes.writeUIntBE(last, parts.length, left);
  return new Ip(bytes);
}

interface Networks {
  readonly mask: Ip;
  /** Null for IPv6. */
  readonly maskBits: number | null;
  readonly entries: Buckets<number | string>;
}

/** One lookup for each distinct mask, the longest first. */
export class NetworkIndex implements Index {
  private readonly groups: Networks[] = [];

  constructor(private readonly asHaproxy = false) {}

  add(entry: Entry): void {
    const [group, key] = this.place(entry.key);
    group.entries.add(key, entry);
  }

  remove(entry: Entry): void {
    const [group, key] = this.place(entry.key);
    group.entries.remove(key, entry);
    if (group.entries.size === 0) this.groups.splice(this.groups.indexOf(group), 1);
  }

  find(sample: Sample): Entry | undefined {
    const address = toIp(sample);
    if (address === undefined) return undefined;
    const bits = address.toNumber() ?? this.embeddedBits(address);
    for (const { mask, maskBits, entries } of this.groups) {
      if (maskBits !== null && bits === undefined) continue;
      const key = maskBits === null ? address.toV6().keyUnder(mask) : (bits ?? 0) & maskBits;
      const found = entries.first(key);
      if (found !== undefined) return found;
    }
    return undefined;
  }

  private embeddedBits(address: Ip): number | undefined {
    return this.asHaproxy ? embeddedV4(address)?.toNumber() : undefined;
  }

  private place(pattern: string): [Networks, number | string] {
    const [, host = '', bits] = /^([^/]*)(?:\/(.*))?$/s.exec(pattern) as (string | undefined)[];
    const short = this.asHaproxy ? parseShortV4(host) : undefined;
    const address = short ?? Ip.parse(host === 'localhost' ? '127.0.0.1' : host);
    if (address === undefined) throw new Error(`"${pattern}" is not an IP address or network`);
    const size = address.bytes.length;
    const mask = parseMask(bits ?? String(size * 8), size);
    let group = this.groups.find((one) => one.mask.bytes.equals(mask.bytes));
    if (group === undefined) {
      this.groups.push(
        (group = {
          mask,
          maskBits: size === 4 ? mask.bytes.readInt32BE() : null,
          entries: new Buckets(),
        }),
      );
      this.groups.sort(
        (a, b) => a.mask.bytes.length - b.mask.bytes.length || b.mask.bytes.compare(a.mask.bytes),
      );
    }
    return [group, address.keyUnder(mask)];
  }
}
