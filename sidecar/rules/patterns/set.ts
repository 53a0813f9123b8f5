// A map or a list of patterns, with an index for each way in which rules match against it.
import { messageOf } from '../../base/diagnostics.js';
import { atOnce, type Steps } from '../../base/slices.js';
import type * as spec from '../../model/generated/types.js';
import { within } from '../../model/resource.js';
import { toByteString } from '../../net/latin1.js';
import { Buckets, type Entry, type Index } from './indexes.js';
import { createIndex } from './methods.js';

/** Rules can add what clients send, so a set has a limit. An entry counts as its text and this much more. */
const ENTRY_OVERHEAD = 64;
const MAX_BYTES = 256 * 1024 * 1024;
/** Prepared versions that have entries. Each can be as large as a set. */
const MAX_DRAFTS = 4;
const ENTRIES_PER_STEP = 100;

/** One way of matching against a set. */
export class Lookup {
  readonly key: string;

  constructor(
    readonly method: string,
    readonly ignoreCase: boolean,
    /** For a map: throws if the value is not of the type that the rule expects. */
    readonly values: { readonly type: string; check(value: string): unknown } | null,
    readonly asHaproxy = false,
  ) {
    this.key = `${method} ${ignoreCase} ${values?.type} ${asHaproxy}`;
  }
}

function sizeOf({ key, value }: Pick<Entry, 'key' | 'value'>): number {
  return key.length + value.length + ENTRY_OVERHEAD;
}

/** A slice of a request's head would keep the whole head in memory. */
function detached(text: string): string {
  return Buffer.from(text, 'latin1').toString('latin1');
}

export interface SavedSet {
  /** The one in force comes first. */
  readonly versions: readonly [number, Pick<Entry, 'id' | 'key' | 'value'>[]][];
  readonly nextVersion: number;
  readonly lastId: number;
}

export type SetChange = 'add' | 'del' | 'set' | 'clear' | 'commit';

/** Keys and values have one character for each byte. A change that throws has changed nothing. */
export class PatternSet {
  /** In their order. */
  entries = new Set<Entry>();
  indexes = new Map<string, { readonly lookup: Lookup; readonly index: Index }>();
  /** The version in force, and the latest that was prepared. */
  version = 0;
  nextVersion = 0;
  private readonly drafts = new Map<number, PatternSet>();
  private byKey = new Buckets<string>();
  private bytes = 0;
  private watchers: Set<(change: SetChange) => void> | null = null;

  /** Versions share `ids`, so that a reference to an old entry never finds a new one. */
  constructor(private readonly ids = { last: 0 }) {}

  static *build({ patterns = [], entries = [] }: spec.PatternSet): Steps<PatternSet> {
    const set = new PatternSet();
    const add = (key = '', value = ''): Entry => set.add(toByteString(key), toByteString(value));
    for (let at = 0; at < patterns.length; at += ENTRIES_PER_STEP) {
      const some = patterns.slice(at, at + ENTRIES_PER_STEP);
      within(['patterns'], () => some.forEach((pattern) => add(pattern)));
      yield;
    }
    for (let at = 0; at < entries.length; at += ENTRIES_PER_STEP) {
      const some = entries.slice(at, at + ENTRIES_PER_STEP);
      within(['entries'], () => some.forEach(({ key, value }) => add(key, value)));
      yield;
    }
    return set;
  }

  /** Builds it at its first use. Throws if an entry does not fit. */
  index(lookup: Lookup): Index {
    return this.indexes.get(lookup.key)?.index ?? atOnce(this.buildIndex(lookup));
  }

  /** The set must not change between the steps. */
  *buildIndex(lookup: Lookup): Steps<Index> {
    const known = this.indexes.get(lookup.key);
    if (known !== undefined) return known.index;
    const index = createIndex(lookup.method, lookup.ignoreCase, lookup.asHaproxy);
    for (const entry of this.entries) {
      try {
        lookup.values?.check(entry.value);
        index.add(entry);
      } catch (error) {
        throw new Error(`entry ${entry.id}: ${messageOf(error)}`, { cause: error });
      }
      if (entry.id % ENTRIES_PER_STEP === 0) yield;
    }
    this.indexes.set(lookup.key, { lookup, index });
    return index;
  }

  /** The watcher hears of changes to the version in force. Returns how to stop. */
  watch(watcher: (change: SetChange) => void): () => void {
    const watchers = (this.watchers ??= new Set());
    watchers.add(watcher);
    return () => void watchers.delete(watcher);
  }

  /** The entries whose key is exactly this text. */
  withKey(key: string): Entry[] {
    return this.byKey.all(key);
  }

  add(key: string, value: string): Entry {
    const entry = { id: this.ids.last + 1, key: detached(key), value: detached(value) };
    this.admit(value, sizeOf(entry));
    const done: Index[] = [];
    try {
      for (const { index } of this.indexes.values()) {
        index.add(entry);
        done.push(index);
      }
    } catch (error) {
      for (const index of done) index.remove(entry);
      throw error;
    }
    this.ids.last++;
    this.bytes += sizeOf(entry);
    this.entries.add(entry);
    this.byKey.add(entry.key, entry);
    this.tell('add');
    return entry;
  }

  setValue(entry: Entry, value: string): void {
    const growth = value.length - entry.value.length;
    this.admit(value, growth);
    this.bytes += growth;
    entry.value = detached(value);
    this.tell('set');
  }

  remove(entry: Entry): void {
    if (!this.entries.delete(entry)) return;
    this.bytes -= sizeOf(entry);
    this.byKey.remove(entry.key, entry);
    for (const { index } of this.indexes.values()) index.remove(entry);
    this.tell('del');
  }

  /** With those of prepared versions. */
  get totalEntries(): number {
    return [...this.drafts.values()].reduce(
      (sum, draft) => sum + draft.entries.size,
      this.entries.size,
    );
  }

  prepare(): number {
    return ++this.nextVersion;
  }

  /** A version to read. There is none for a prepared one that is still empty. */
  peek(version = this.version): PatternSet | undefined {
    return version === this.version ? this : this.drafts.get(version);
  }

  /** A version to add to. */
  open(version = this.version): PatternSet {
    const known = this.peek(version);
    if (known !== undefined) return known;
    this.checkPrepared(version);
    if (this.drafts.size >= MAX_DRAFTS) {
      throw new Error(
        `versions ${[...this.drafts.keys()].join(', ')} are being filled; first commit or clear one`,
      );
    }
    const draft = this.withIndexes(new PatternSet(this.ids));
    this.drafts.set(version, draft);
    return draft;
  }

  clear(version = this.version): void {
    if (version !== this.version) return void this.drafts.delete(version);
    this.become(new PatternSet(this.ids));
    this.tell('clear');
  }

  /** Its indexes were built as it was filled, so this takes no time. Earlier versions go. */
  commit(version: number): void {
    this.checkPrepared(version);
    this.become(this.drafts.get(version) ?? new PatternSet(this.ids));
    this.version = version;
    for (const other of this.drafts.keys()) if (other <= version) this.drafts.delete(other);
    this.tell('commit');
  }

  save(): SavedSet {
    const versions = [[this.version, this] as const, ...this.drafts];
    return {
      versions: versions.map(([version, { entries }]) => [
        version,
        [...entries].map(({ id, key, value }) => ({ id, key, value })),
      ]),
      nextVersion: this.nextVersion,
      lastId: this.ids.last,
    };
  }

  /** Becomes a copy of the set that was saved, down to its references. */
  load({ versions, nextVersion, lastId }: SavedSet): void {
    [[this.version]] = versions;
    this.nextVersion = nextVersion;
    this.drafts.clear();
    this.clear();
    for (const [version, entries] of versions) {
      for (const { id, key, value } of entries) {
        this.ids.last = id - 1;
        this.open(version).add(key, value);
      }
    }
    this.ids.last = lastId;
  }

  private tell(change: SetChange): void {
    this.watchers?.forEach((watcher) => watcher(change));
  }

  private checkPrepared(version: number): void {
    if (version <= this.version || version > this.nextVersion)
      throw new Error('Version number out of range.');
  }

  /** Makes another set fit for every use of this one. */
  private withIndexes(other: PatternSet): PatternSet {
    for (const { lookup } of this.indexes.values()) other.index(lookup);
    return other;
  }

  private become(other: PatternSet): void {
    const { entries, indexes, byKey, bytes } = this.withIndexes(other);
    this.entries = entries;
    this.indexes = indexes;
    this.byKey = byKey;
    this.bytes = bytes;
  }

  private admit(value: string, growth: number): void {
    if (this.bytes + growth > MAX_BYTES)
      throw new Error(`a pattern set can hold at most ${MAX_BYTES} bytes`);
    for (const { lookup } of this.indexes.values()) lookup.values?.check(value);
  }
}
